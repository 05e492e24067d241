//! How other threads reach the reactor.

use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Arc, Weak};
use std::time::Instant;

use parking_lot::{Mutex, MutexGuard};

use crate::input::Link;

pub(crate) type Call = Box<dyn FnOnce() + Send>;

pub(crate) enum Message {
    Ring(Arc<Bell>),
    Connect {
        link: Arc<Link>,
        producer: SocketAddr,
        bell: Arc<Bell>,
    },
    CallAt(Instant, Call),
    /// The reactor has no timers while there is no task.
    TaskOpened,
    /// Ends the I/O thread's turn, so that a task can take the next.
    StandBy,
    Stop,
}

pub(crate) struct Mailbox {
    inbox: Mutex<Inbox>,
    waker: mio::Waker,
}

#[derive(Default)]
struct Inbox {
    messages: Vec<Message>,
    /// Only a reactor that sleeps costs the sender a system call.
    asleep: bool,
}

impl Mailbox {
    pub(super) fn new(waker: mio::Waker) -> Self {
        Self { inbox: Mutex::default(), waker }
    }

    pub(crate) fn send(&self, message: Message) {
        let mut inbox = self.inbox.lock();
        inbox.messages.push(message);
        self.wake(inbox);
    }

    /// Ends the reactor's sleep, if it sleeps.
    pub(super) fn interrupt(&self) {
        self.wake(self.inbox.lock());
    }

    fn wake(&self, mut inbox: MutexGuard<'_, Inbox>) {
        let asleep = std::mem::take(&mut inbox.asleep);
        drop(inbox);
        if asleep && let Err(error) = self.waker.wake() {
            tracing::error!(%error, "cannot wake the network thread");
        }
    }

    /// The reactor makes the call, with no other lock held.
    pub(crate) fn call_at(&self, at: Instant, call: impl FnOnce() + Send + 'static) {
        self.send(Message::CallAt(at, Box::new(call)));
    }

    /// False if there are messages.
    pub(super) fn try_sleep(&self) -> bool {
        let mut inbox = self.inbox.lock();
        inbox.asleep = inbox.messages.is_empty();
        inbox.asleep
    }

    pub(crate) fn take(&self, into: &mut Vec<Message>) {
        let mut inbox = self.inbox.lock();
        inbox.asleep = false;
        into.append(&mut inbox.messages);
    }
}

/// Says that one connection has something to send. It is in the mailbox at most once.
pub(crate) struct Bell {
    mailbox: Weak<Mailbox>,
    rung: AtomicBool,
    /// The connection's key in the reactor.
    pub(super) key: AtomicUsize,
}

impl Bell {
    pub(crate) fn new(mailbox: &Arc<Mailbox>) -> Arc<Self> {
        Arc::new(Self { mailbox: Arc::downgrade(mailbox), rung: false.into(), key: usize::MAX.into() })
    }

    pub(crate) fn ring(self: &Arc<Self>) {
        if !self.rung.swap(true, Ordering::AcqRel)
            && let Some(mailbox) = self.mailbox.upgrade()
        {
            mailbox.send(Message::Ring(self.clone()));
        }
    }

    pub(super) fn answer(&self) -> usize {
        self.rung.swap(false, Ordering::AcqRel);
        self.key.load(Ordering::Relaxed)
    }
}
