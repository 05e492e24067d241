//! Real writers, a session, a link and inputs, joined by two queues that a seeded schedule moves.

use std::collections::VecDeque;
use std::sync::Arc;

use fastrand::Rng;

use super::*;
use crate::frame::{Frame, Payload};
use crate::input::Link;
use crate::output::Session;
use crate::transport::Message;
use crate::wire::{ChannelId, Request};

/// Every producer has a subpartition for every consumer.
struct World {
    random: Rng,
    networks: [Network; 2],
    producers: Vec<Producer>,
    /// `None` once cancelled.
    consumers: Vec<Option<Reader>>,
    /// By producer and consumer: all that was written, and its length at the last barrier.
    written: Vec<Vec<(Vec<u8>, usize)>>,
    session: Session,
    link: Option<Arc<Link>>,
    requests: VecDeque<Request>,
    frames: VecDeque<Frame>,
    /// The credit that has reached the producer and is not spent, by the simulation's own count.
    credit: std::collections::HashMap<ChannelId, u32>,
    checkpoint: u64,
    /// By producer and consumer.
    overtaken: Vec<Vec<Vec<u8>>>,
}

struct Reader {
    inputs: Inputs,
    /// For each channel, how many bytes it has read.
    read: Vec<usize>,
    blocked: Vec<usize>,
    /// `read` as it was at the unaligned checkpoint that is being captured.
    snapshot: Option<Vec<usize>>,
    newest: u64,
    completed: u64,
    finished: bool,
}

impl World {
    fn new(seed: u64) -> Self {
        let mut random = Rng::with_seed(seed);
        let (producers, consumers) = (random.usize(1..4), random.usize(1..4));
        let mut settings = NetworkSettings { segment_size: 64, ..settings(0) };
        settings.buffers.per_channel = random.u32(0..3);
        settings.buffers.floating_per_gate = random.u32(0..5);
        settings.buffers.max_per_channel = random.u32(1..5);
        let needed = consumers * settings.buffers.gate(Exchange::Pipelined, producers).min;
        // One thread plays all parts, so the producers get enough never to wait in mid-record.
        let networks = [200, needed + random.usize(0..4)]
            .map(|segments| Network::without_thread(NetworkSettings { segments, ..settings.clone() }).unwrap().0);
        let local = seed.is_multiple_of(4);
        let producers: Vec<_> = (0..producers).map(|_| Producer::open(&networks[0], consumers as u32)).collect();
        let reader = |index: usize| {
            let channels = producers.iter().map(|producer| (producer.id, index as u32));
            // The listeners are closed again, so the two networks may have had the same port.
            let address = if local { networks[0].address() } else { ([127, 0, 0, 2], 1).into() };
            let inputs = Consumer::open(&networks[usize::from(!local)], address, channels).inputs;
            Some(Reader {
                inputs,
                read: vec![0; producers.len()],
                blocked: vec![],
                snapshot: None,
                newest: 0,
                completed: 0,
                finished: false,
            })
        };
        let readers = (0..consumers).map(reader).collect();
        let mut messages = Vec::new();
        networks[1].core.mailbox.take(&mut messages);
        Self {
            random,
            written: vec![vec![(vec![], 0); consumers]; producers.len()],
            overtaken: vec![vec![vec![]; consumers]; producers.len()],
            consumers: readers,
            producers,
            session: Session::new(networks[0].core.clone(), false, || {}),
            link: messages
                .into_iter()
                .find_map(|message| if let Message::Connect { link, .. } = message { Some(link) } else { None }),
            networks,
            requests: VecDeque::new(),
            frames: VecDeque::new(),
            credit: Default::default(),
            checkpoint: 0,
        }
    }

    fn write(&mut self, producer: usize) {
        let (writer, consumer) = (&mut self.producers[producer].writer, self.random.usize(..self.consumers.len()));
        if writer.is_available() {
            let length = if self.random.bool() { self.random.usize(..20) } else { self.random.usize(..200) };
            let record: Vec<u8> = (0..length).map(|_| self.random.u8(..)).collect();
            let (head, body) = record.split_at(self.random.usize(..=length));
            writer.write(consumer, head, body).unwrap();
            self.written[producer][consumer].0.extend((length as u32).to_be_bytes().into_iter().chain(record));
        }
    }

    fn begin_checkpoint(&mut self) {
        if self.consumers.iter().flatten().any(|reader| reader.completed < self.checkpoint) {
            return;
        }
        self.checkpoint += 1;
        let alignment = if self.random.bool() { Alignment::Aligned } else { Alignment::Unaligned };
        for (index, Producer { writer, .. }) in self.producers.iter_mut().enumerate() {
            writer.send_event(&Event::Barrier(Barrier::checkpoint(self.checkpoint, 0, alignment))).unwrap();
            self.written[index].iter_mut().for_each(|(bytes, at_barrier)| *at_barrier = bytes.len());
            self.overtaken[index].iter_mut().for_each(Vec::clear);
            for InFlight { channel, bytes } in writer.poll_capture(self.checkpoint).unwrap_or_default() {
                self.overtaken[index][channel] = bytes;
            }
        }
    }

    fn move_request(&mut self) {
        let mut taken = Vec::new();
        self.link.iter().for_each(|link| link.take_requests(&mut taken));
        self.requests.extend(taken);
        let Some(request) = self.requests.pop_front() else { return };
        let mut resized = None;
        if let Request::Partition { channel, credit, .. } | Request::AddCredit { channel, credit } = request {
            *self.credit.entry(channel).or_default() += credit;
            resized =
                (self.random.u8(..8) == 0).then(|| Request::NewBufferSize { channel, bytes: self.random.u32(1..80) });
        }
        [request].into_iter().chain(resized).for_each(|request| self.session.handle_request(request).unwrap());
    }

    fn send_frame(&mut self) {
        let frame = self.session.poll_frame();
        if let Some(Frame::Buffer(header, Payload::Data(_))) = &frame {
            let credit = self.credit.get_mut(&header.channel).unwrap();
            *credit = credit.checked_sub(1).expect("data without credit");
        }
        self.frames.extend(frame);
    }

    fn deliver_frame(&mut self) {
        if let (Some(frame), Some(link)) = (self.frames.pop_front(), &self.link) {
            link.deliver(frame).unwrap();
        }
    }

    fn read(&mut self, consumer: usize) {
        let Some(reader) = &mut self.consumers[consumer] else { return };
        let polled = if self.random.u8(..4) == 0 { reader.inputs.poll_priority() } else { reader.inputs.poll() };
        match polled.unwrap() {
            Input::Records(records) => {
                let channel = records.channel();
                assert!(!reader.blocked.contains(&channel));
                for record in records.take(self.random.usize(..4)) {
                    let framed = [&(record.len() as u32).to_be_bytes(), record].concat();
                    assert!(
                        self.written[channel][consumer].0[reader.read[channel]..].starts_with(&framed),
                        "lost, repeated or reordered"
                    );
                    reader.read[channel] += framed.len();
                }
            }
            Input::Event { event: Event::Barrier(barrier), priority: true, .. } if barrier.id > reader.newest => {
                (reader.newest, reader.snapshot) = (barrier.id, Some(reader.read.clone()));
                reader.inputs.begin_capture(barrier.id);
            }
            Input::Event { channel, event: Event::Barrier(barrier), priority: false } => {
                assert_eq!(reader.read[channel], self.written[channel][consumer].1);
                reader.blocked.push(channel);
                if reader.blocked.len() == reader.read.len() {
                    reader.blocked.drain(..).for_each(|channel| reader.inputs.resume(channel));
                    reader.completed = barrier.id;
                }
            }
            Input::Finished => reader.finished = true,
            _ => {}
        }
        // What was read, what the consumer captured and what the producer did make up all before the barrier.
        if let Some(captured) = reader.inputs.poll_capture() {
            for (channel, read) in reader.snapshot.take().unwrap().into_iter().enumerate() {
                let at_consumer = captured
                    .iter()
                    .find(|captured| captured.channel == channel)
                    .map_or(&[][..], |captured| &captured.bytes);
                let (written, at_barrier) = &self.written[channel][consumer];
                assert_eq!([at_consumer, &self.overtaken[channel][consumer]].concat(), written[read..*at_barrier]);
            }
            reader.completed = reader.newest;
        }
    }

    fn step(&mut self, writing: bool) {
        let (producer, consumer) =
            (self.random.usize(..self.producers.len()), self.random.usize(..self.consumers.len()));
        match self.random.u32(..1000) {
            0 if writing => self.consumers[consumer] = None,
            1..15 if writing => self.begin_checkpoint(),
            15..50 => self.producers[producer].writer.flush(),
            50..250 if writing => self.write(producer),
            250..400 => self.move_request(),
            400..550 => self.send_frame(),
            550..700 => self.deliver_frame(),
            _ => self.read(consumer),
        }
        for stats in self.networks.iter().map(Network::stats) {
            assert!(
                stats.reserved + stats.lent <= stats.total && stats.in_use <= stats.reserved + stats.lent,
                "{stats:?}"
            );
        }
    }
}

#[test]
fn under_any_schedule_all_arrives_once_in_order_and_every_buffer_returns() {
    let seeds = std::env::var("PENSTOCK_SEEDS").map_or(300, |seeds| seeds.parse().unwrap());
    for seed in 0..seeds {
        eprintln!("seed {seed}");
        let mut world = World::new(seed);
        (0..2000).for_each(|_| world.step(true));
        world.producers.iter_mut().for_each(|producer| producer.writer.finish().unwrap());
        let is_done = |world: &World| {
            world.consumers.iter().flatten().all(|reader| reader.finished)
                && world.producers.iter().all(|producer| producer.writer.is_consumed())
        };
        assert!((0..100_000).any(|_| (world.step(false), is_done(&world)).1), "no progress");
        for (consumer, reader) in
            world.consumers.iter().enumerate().filter_map(|(index, reader)| Some((index, reader.as_ref()?)))
        {
            assert_eq!(reader.read, world.written.iter().map(|written| written[consumer].0.len()).collect::<Vec<_>>());
        }
        let networks = world.networks.clone();
        drop(world);
        networks.iter().for_each(assert_all_free);
    }
}
