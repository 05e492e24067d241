//! A non-blocking socket, with or without TLS, that remembers whether a call is worth making.

use std::io::{self, ErrorKind, IoSlice, IoSliceMut, Read, Write};
use std::net::SocketAddr;

use mio::net::TcpStream;
use socket2::{SockRef, TcpKeepalive};

use crate::{KeepAlive, NetworkSettings};

/// What may wait in the kernel, beyond the data on the wire. There no priority event can overtake it, and it
/// falls out of the cache.
const UNSENT_BYTES: u32 = 128 << 10;

pub(super) struct Stream {
    pub(super) socket: TcpStream,
    pub(super) peer: SocketAddr,
    tls: Option<Box<rustls::Connection>>,
    /// Set by the reactor's events, and cleared when a call finds that they no longer hold.
    pub(super) readable: bool,
    pub(super) writable: bool,
    /// The peer has hung up, so no further event will tell that there is more to read.
    pub(super) hung_up: bool,
}

impl Stream {
    pub(super) fn new(
        socket: TcpStream,
        peer: SocketAddr,
        settings: &NetworkSettings,
        is_server: bool,
    ) -> io::Result<Self> {
        let KeepAlive { idle, interval, count } = settings.keep_alive;
        let options = SockRef::from(&socket);
        options.set_tcp_nodelay(true)?;
        options.set_tcp_notsent_lowat(UNSENT_BYTES)?;
        options.set_tcp_keepalive(&TcpKeepalive::new().with_time(idle).with_interval(interval).with_retries(count))?;
        // Keep-alive probes only a quiet link. This covers one with data that is never acknowledged.
        options.set_tcp_user_timeout(Some(idle + interval * count))?;
        let tls = settings.tls.as_ref().map(|tls| match is_server {
            true => rustls::ServerConnection::new(tls.server.clone()).map(rustls::Connection::from),
            false => rustls::ClientConnection::new(tls.client.clone(), peer.ip().into()).map(rustls::Connection::from),
        });
        let tls = tls.transpose().map_err(io::Error::other)?.map(Box::new);
        Ok(Self { socket, peer, tls, readable: false, writable: false, hung_up: false })
    }

    /// Whether one read can fill several buffers. Under TLS it fills only the first.
    pub(super) fn scatters(&self) -> bool {
        self.tls.is_none()
    }

    pub(super) fn is_handshaking(&self) -> bool {
        self.tls.as_ref().is_some_and(|tls| tls.is_handshaking())
    }

    /// `None` if there is nothing now, and 0 at the end.
    pub(super) fn read(&mut self, buffers: &mut [IoSliceMut<'_>]) -> io::Result<Option<usize>> {
        if !self.readable {
            return Ok(None);
        }
        let Some(tls) = &mut self.tls else {
            let read = attempt(&mut self.readable, || self.socket.read_vectored(buffers))?;
            // A short read has emptied the socket, which spares the call that would say so.
            self.readable &= self.hung_up || read == Some(buffers.iter().map(|buffer| buffer.len()).sum());
            return Ok(read);
        };
        loop {
            match tls.reader().read_vectored(buffers) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                // Frames have their own lengths, so a missing goodbye hides no truncation.
                Err(error) if error.kind() == ErrorKind::UnexpectedEof => return Ok(Some(0)),
                read => return read.map(Some),
            }
            if attempt(&mut self.readable, || tls.read_tls(&mut self.socket))?.is_none() {
                return Ok(None);
            }
            if let Err(error) = tls.process_new_packets() {
                // The alert tells the peer why, if it can still be sent.
                let _ = tls.write_tls(&mut self.socket);
                return Err(io::Error::other(format!("TLS: {error}")));
            }
        }
    }

    /// How many bytes it took, which is 0 if it can take none now.
    pub(super) fn write(&mut self, buffers: &[IoSlice<'_>]) -> io::Result<usize> {
        self.flush()?;
        match &mut self.tls {
            _ if !self.writable => Ok(0),
            None => Ok(attempt(&mut self.writable, || self.socket.write_vectored(buffers))?.unwrap_or(0)),
            Some(tls) => {
                let written = tls.writer().write_vectored(buffers)?;
                self.flush().map(|()| written)
            }
        }
    }

    /// Sends what TLS has waiting.
    pub(super) fn flush(&mut self) -> io::Result<()> {
        while let Some(tls) = self.tls.as_mut().filter(|tls| self.writable && tls.wants_write()) {
            attempt(&mut self.writable, || tls.write_tls(&mut self.socket))?;
        }
        Ok(())
    }
}

fn attempt(ready: &mut bool, mut call: impl FnMut() -> io::Result<usize>) -> io::Result<Option<usize>> {
    loop {
        match call() {
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            Err(error) if error.kind() == ErrorKind::WouldBlock => {
                *ready = false;
                return Ok(None);
            }
            done => return done.map(Some),
        }
    }
}

/// Bytes that have been read and not yet parsed.
#[derive(Default)]
pub(super) struct Staging {
    bytes: Vec<u8>,
    start: usize,
    end: usize,
}

impl Staging {
    pub(super) fn pending(&self) -> &[u8] {
        &self.bytes[self.start..self.end]
    }

    pub(super) fn consume(&mut self, length: usize) {
        self.start += length;
    }

    /// Room for a read of this length, which [`Self::fill`] then books.
    pub(super) fn room(&mut self, length: usize) -> &mut [u8] {
        if self.start > 0 {
            self.bytes.copy_within(self.start..self.end, 0);
            (self.start, self.end) = (0, self.end - self.start);
        }
        if self.bytes.len() < self.end + length {
            self.bytes.resize(self.end + length, 0);
        }
        &mut self.bytes[self.end..self.end + length]
    }

    pub(super) fn extend(&mut self, bytes: &[u8]) {
        self.room(bytes.len()).copy_from_slice(bytes);
        self.fill(bytes.len());
    }

    pub(super) fn fill(&mut self, length: usize) {
        self.end += length;
    }
}
