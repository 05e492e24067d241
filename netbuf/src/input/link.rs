//! The consumer's end of the way to one producer: a TCP connection, or a session of its own network.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock, Weak};

use parking_lot::Mutex;

use super::gates::Gates;
use crate::ChannelFault;
use crate::frame::Frame;
use crate::network::Core;
use crate::output::Session;
use crate::transport::{Bell, Message};
use crate::wire::{ChannelId, Request};

pub(crate) struct Link {
    channels: Mutex<HashMap<ChannelId, Attached>>,
    requests: Mutex<Vec<Request>>,
    /// Why the connection is to be closed, if a task has found a fault in what it carried.
    pub(crate) condemned: OnceLock<String>,
    way: Way,
}

#[derive(Clone)]
struct Attached {
    gates: Arc<Gates>,
    index: usize,
    /// Whether the connection was already there.
    reused: bool,
}

enum Way {
    /// Run by whichever thread has news for it. `wakes` counts the calls that it has yet to serve.
    Local {
        session: Mutex<Session>,
        wakes: AtomicUsize,
    },
    Remote {
        producer: SocketAddr,
        bell: Arc<Bell>,
        established: AtomicBool,
    },
}

impl Link {
    pub(super) fn local(core: &Arc<Core>) -> Arc<Self> {
        Arc::new_cyclic(|link: &Weak<Self>| {
            let link = link.clone();
            let session =
                Session::new(core.clone(), true, move || link.upgrade().into_iter().for_each(|link| link.wake()));
            Self::new(Way::Local { session: Mutex::new(session), wakes: AtomicUsize::new(0) })
        })
    }

    fn new(way: Way) -> Self {
        Self { channels: Mutex::default(), requests: Mutex::default(), condemned: OnceLock::new(), way }
    }

    /// Joins the connection to a producer, or begins one.
    pub(super) fn attach_remote(
        core: &Core,
        producer: SocketAddr,
        channel: ChannelId,
        gates: &Arc<Gates>,
        index: usize,
    ) -> Arc<Self> {
        // A link leaves this table before it ends, so under its lock no channel can join too late.
        let mut links = core.links.lock();
        if let Some(link) = links.get(&producer) {
            link.attach(channel, gates, index);
            return link.clone();
        }
        let bell = Bell::new(&core.mailbox);
        let link = Arc::new(Self::new(Way::Remote { producer, bell: bell.clone(), established: false.into() }));
        link.attach(channel, gates, index);
        links.insert(producer, link.clone());
        core.mailbox.send(Message::Connect { link: link.clone(), producer, bell });
        link
    }

    pub(super) fn attach(&self, channel: ChannelId, gates: &Arc<Gates>, index: usize) {
        let reused = matches!(&self.way, Way::Remote { established, .. } if established.load(Ordering::Relaxed));
        self.channels.lock().insert(channel, Attached { gates: gates.clone(), index, reused });
    }

    pub(super) fn detach(&self, channel: ChannelId) {
        let _attached = self.channels.lock().remove(&channel);
        self.push(Request::Cancel { channel });
    }

    /// True if it is the first since they were taken, so that the link has to be woken.
    pub(super) fn push(&self, request: Request) -> bool {
        let mut requests = self.requests.lock();
        requests.push(request);
        requests.len() == 1
    }

    pub(crate) fn take_requests(&self, into: &mut Vec<Request>) {
        into.append(&mut self.requests.lock());
    }

    /// Call it with no lock held.
    pub(super) fn wake(&self) {
        match &self.way {
            Way::Remote { bell, .. } => bell.ring(),
            // Only the first caller runs the session, so a call from within it just asks for another round.
            Way::Local { session, wakes } if wakes.fetch_add(1, Ordering::AcqRel) == 0 => loop {
                let served = wakes.load(Ordering::Acquire);
                if let Err(why) = self.run_session(&mut session.lock()) {
                    self.fail_channels(ChannelFault::Protocol, &why);
                }
                if wakes.fetch_sub(served, Ordering::AcqRel) == served {
                    break;
                }
            },
            Way::Local { .. } => {}
        }
    }

    fn run_session(&self, session: &mut Session) -> Result<(), String> {
        let requests = std::mem::take(&mut *self.requests.lock());
        requests.into_iter().try_for_each(|request| session.handle_request(request))?;
        std::iter::from_fn(|| session.poll_frame()).try_for_each(|frame| self.deliver(frame))
    }

    /// A frame for a channel that has left was under way when it did. An error ends the link.
    pub(crate) fn deliver(&self, frame: Frame) -> Result<(), String> {
        let (Frame::Buffer(crate::wire::BufferHeader { channel, .. }, _)
        | Frame::Backlog { channel, .. }
        | Frame::Error { channel, .. }) = &frame;
        let attached = self.channels.lock().get(channel).cloned();
        attached.map_or(Ok(()), |to| to.gates.receive(to.index, frame, matches!(self.way, Way::Local { .. })))
    }

    pub(super) fn condemn(&self, why: &str) {
        if let Way::Remote { bell, .. } = &self.way {
            self.condemned.get_or_init(|| why.to_owned());
            bell.ring();
        }
    }

    pub(crate) fn mark_established(&self) {
        if let Way::Remote { established, .. } = &self.way {
            established.store(true, Ordering::Relaxed);
        }
    }

    /// Keeps new channels from joining, if `always` or if it has none. Says whether it did.
    pub(crate) fn retire(self: &Arc<Self>, core: &Core, always: bool) -> bool {
        let mut links = core.links.lock();
        let retires = always || self.channels.lock().is_empty();
        if let Way::Remote { producer, .. } = &self.way
            && retires
            && links.get(producer).is_some_and(|listed| Arc::ptr_eq(listed, self))
        {
            links.remove(producer);
        }
        retires
    }

    pub(crate) fn fail_channels(&self, fault: ChannelFault, why: &str) {
        let channels = std::mem::take(&mut *self.channels.lock());
        channels.into_values().for_each(|to| to.gates.handle_link_end(to.index, fault, why, to.reused));
    }
}

impl Drop for Link {
    fn drop(&mut self) {
        if let Way::Local { session, .. } = &mut self.way {
            session.get_mut().close_all(None);
        }
    }
}
