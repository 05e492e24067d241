//! A connection to a producer: requests go out, and payloads are read straight into segments.

use std::io::{IoSlice, IoSliceMut};
use std::sync::Arc;

use super::forecast::{Forecast, Place};
use super::stream::{Staging, Stream};
use super::{CALLS_PER_TURN, Closed};
use crate::frame::{Chunk, Frame, Payload};
use crate::input::Link;
use crate::network::Core;
use crate::segment::Filler;
use crate::wire::{BufferHeader, Request, Response};
use crate::{ChannelFault, Event};

/// Small frames are read many at a time, and copied into their segments.
const READ_BYTES: usize = 64 << 10;
/// What one turn reads should still be in the cache when its task gets to it.
const TURN_BYTES: usize = 512 << 10;
/// Requests that a producer leaves unread, which a live one never comes near.
const UNSENT_BYTES_MAX: usize = 64 << 20;

pub(super) struct Consuming {
    core: Arc<Core>,
    link: Arc<Link>,
    pub(super) connected: bool,
    requests: Vec<Request>,
    unsent: Vec<u8>,
    staging: Staging,
    forecast: Forecast,
    /// A data buffer whose payload is arriving, with the sizes of its parts if it is compressed.
    arriving: Option<(BufferHeader, Option<Vec<usize>>, Filler)>,
}

impl Consuming {
    pub(super) fn new(core: Arc<Core>, link: Arc<Link>) -> Self {
        let staging = Staging::default();
        Self {
            core,
            link,
            connected: false,
            requests: Vec::new(),
            unsent: Vec::new(),
            staging,
            forecast: Forecast::default(),
            arriving: None,
        }
    }

    /// True if there is more to do.
    pub(super) fn turn(&mut self, stream: &mut Stream) -> Result<bool, Closed> {
        if !self.connected {
            if let Some(error) = stream.socket.take_error()? {
                return Err(Closed::lost(format_args!("cannot connect: {error}")));
            }
            if !stream.writable {
                return Ok(false);
            }
            self.connected = true;
            self.link.mark_established();
        }
        if let Some(why) = self.link.condemned.get() {
            return Err(Closed::breach(why));
        }
        let (mut calls, mut bytes) = (0, 0);
        while calls < CALLS_PER_TURN
            && bytes < TURN_BYTES
            && let Some(read) = self.read(stream)?
        {
            (calls, bytes) = (calls + 1, bytes + read);
        }
        self.write(stream)?;
        Ok(stream.readable)
    }

    fn write(&mut self, stream: &mut Stream) -> Result<(), Closed> {
        let is_last = !self.core.settings.reuse_connections && self.link.retire(&self.core, false);
        self.link.take_requests(&mut self.requests);
        self.requests.extend(is_last.then_some(Request::Close));
        self.requests.drain(..).for_each(|request| request.encode(&mut self.unsent));
        stream.flush()?;
        while !self.unsent.is_empty() {
            match stream.write(&[IoSlice::new(&self.unsent)])? {
                0 if self.unsent.len() > UNSENT_BYTES_MAX => {
                    return Err(Closed::breach("the producer reads no requests"));
                }
                0 => break,
                written => drop(self.unsent.drain(..written)),
            }
        }
        if is_last { Err(Closed::lost("its last channel has ended")) } else { Ok(()) }
    }

    /// Reads the rest of the arriving payload, the frames that are forecast, and a little more. Gives the bytes read.
    fn read(&mut self, stream: &mut Stream) -> Result<Option<usize>, Closed> {
        let payload = match &mut self.arriving {
            Some((header, _, filler)) => {
                let missing = header.size as usize - filler.len();
                &mut filler.unfilled()[..missing]
            }
            None => &mut [][..],
        };
        let missing = payload.len();
        let is_direct = self.forecast.is_direct() && self.staging.pending().is_empty();
        let mut places =
            if is_direct && stream.scatters() { self.forecast.places(&self.core.arena) } else { Vec::new() };
        let read = if places.is_empty() {
            let ahead = self.staging.room(if is_direct { BufferHeader::BYTES } else { READ_BYTES });
            stream.read(&mut [IoSliceMut::new(payload), IoSliceMut::new(ahead)])?
        } else {
            let ahead = places.iter_mut().flat_map(Place::slices);
            stream.read(&mut [IoSliceMut::new(payload)].into_iter().chain(ahead).collect::<Vec<_>>())?
        };
        let mut ahead = match read {
            None => return Ok(None),
            Some(0) if missing == 0 && self.staging.pending().is_empty() => {
                return Err(Closed::lost("the producer closed the connection"));
            }
            Some(0) => return Err(Closed::lost("the connection ended in the middle of a frame")),
            Some(read) => {
                self.arriving.iter_mut().for_each(|(_, _, filler)| filler.advance(read.min(missing)));
                read.saturating_sub(missing)
            }
        };
        if places.is_empty() {
            self.staging.fill(ahead);
        }
        for place in places {
            let filled = ahead.min(BufferHeader::BYTES + place.size);
            ahead -= filled;
            self.take(place, filled)?;
        }
        while self.finish_payload()? && self.parse()? {}
        Ok(read)
    }

    /// Takes the place's segment if it holds what was forecast, and else copies its bytes to the staging buffer.
    fn take(&mut self, Place { header, mut payload, size }: Place, filled: usize) -> Result<(), Closed> {
        let (header, filled) = (&header[..filled.min(header.len())], filled.saturating_sub(header.len()));
        payload.advance(filled);
        if self.staging.pending().is_empty()
            && let Ok(Some((Response::Buffer(header), _))) = Response::decode(header)
            && (header.size as usize, header.parts, header.compressed) == (size, 0, false)
            && header.data_type.is_data()
        {
            self.finish_payload()?;
            self.arriving = Some((header, None, payload));
            self.forecast.note(size);
        } else {
            self.staging.extend(header);
            self.staging.extend(&payload.into_slice());
        }
        Ok(())
    }

    /// Delivers the arriving buffer if it is whole. False if it is not.
    fn finish_payload(&mut self) -> Result<bool, Closed> {
        if let Some((header, parts, filler)) =
            self.arriving.take_if(|(header, _, filler)| filler.len() == header.size as usize)
        {
            let chunk = Chunk::Segment(filler.into_slice());
            let payload = match parts {
                Some(sizes) => Payload::Compressed(chunk, sizes),
                None => Payload::Data(chunk),
            };
            self.link.deliver(Frame::Buffer(header, payload)).map_err(Closed::breach)?;
        }
        Ok(self.arriving.is_none())
    }

    /// Handles the next message in the staging buffer. False if that needs more bytes.
    fn parse(&mut self) -> Result<bool, Closed> {
        let Some((response, length)) = Response::decode(self.staging.pending())? else { return Ok(false) };
        let frame = match response {
            Response::Buffer(header) => return self.parse_buffer(header),
            Response::Backlog { channel, backlog } => Frame::Backlog { channel, backlog },
            Response::Error { channel: Some(channel), error } => Frame::Error { channel, error },
            Response::Error { channel: None, error } => {
                return Err(Closed { fault: ChannelFault::ProducerFailed, why: error.message });
            }
        };
        self.staging.consume(length);
        self.link.deliver(frame).map_err(Closed::breach)?;
        Ok(true)
    }

    fn parse_buffer(&mut self, header: BufferHeader) -> Result<bool, Closed> {
        let (size, segment_size) = (header.size as usize, self.core.settings.segment_size);
        if header.data_type.is_data() && size > segment_size {
            return Err(Closed::breach(format_args!(
                "a buffer of {size} bytes does not fit a segment of {segment_size}; give both ends the same segment size"
            )));
        }
        let body = &self.staging.pending()[BufferHeader::BYTES..];
        let Some((table, mut payload)) = body.split_at_checked(header.part_table_bytes()) else { return Ok(false) };
        let sizes = header.part_sizes(table)?;
        payload = &payload[..size.min(payload.len())];
        let length = BufferHeader::BYTES + table.len() + payload.len();

        if header.data_type.is_data() {
            let mut filler =
                Filler::from_arena(&self.core.arena).ok_or_else(|| Closed::lost("no segment is left to read into"))?;
            filler.put(payload);
            self.arriving = Some((header, header.compressed.then(|| sizes.collect()), filler));
            self.forecast.note(size);
        } else if payload.len() < size {
            return Ok(false);
        } else {
            for (part, size) in sizes.enumerate() {
                let event = Event::decode(payload.split_off(..size).unwrap_or_default())?;
                let header = BufferHeader { parts: 0, sequence: header.sequence.wrapping_add(part as u32), ..header };
                self.link.deliver(Frame::Buffer(header, Payload::Event(event))).map_err(Closed::breach)?;
            }
        }
        self.staging.consume(length);
        Ok(true)
    }

    pub(super) fn close(self, peer: std::net::SocketAddr, closed: &Closed) {
        self.link.retire(&self.core, true);
        self.link.fail_channels(closed.fault, &format!("{peer}: {}", closed.why));
    }
}
