//! Who runs the reactor: its own thread, or a task that would otherwise sleep.
//!
//! When tasks keep the cores busy, passing each batch to the I/O thread and back costs two context
//! switches and moves the data between caches. So a task that has to wait while no other is waiting does
//! the I/O itself, and the thread stands by. It steps back in as soon as a second task waits, or when no
//! task has come for a millisecond, which bounds what this can add to a record's delay.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

use super::{Mailbox, Message, Reactor};

const STAND_BY: Duration = Duration::from_millis(1);
/// After the thread had to step in for a second task, so that the two ways do not alternate.
const HANDS_OFF: Duration = Duration::from_millis(20);

pub(crate) struct Helm {
    reactor: Mutex<Reactor>,
    mailbox: Arc<Mailbox>,
    connections: Arc<AtomicUsize>,
    cores: usize,
    roles: Mutex<Roles>,
    changed: Condvar,
}

struct Roles {
    driver: Driver,
    tasks: usize,
    /// The tasks that sleep, relying on someone else's I/O.
    sleepers: usize,
    /// How often a task has taken over.
    takeovers: u64,
    /// Whether the thread sleeps without a timeout, since a task has been driving for long.
    dormant: bool,
    hands_off_until: Instant,
}

#[derive(Clone, Copy, PartialEq)]
enum Driver {
    Thread,
    Task,
    Nobody,
}

impl Helm {
    pub(crate) fn new(reactor: Reactor) -> Arc<Self> {
        let roles = Roles {
            driver: Driver::Thread,
            tasks: 0,
            sleepers: 0,
            takeovers: 0,
            dormant: false,
            hands_off_until: Instant::now(),
        };
        Arc::new(Self {
            mailbox: reactor.core.mailbox.clone(),
            connections: reactor.connection_count.clone(),
            reactor: Mutex::new(reactor),
            cores: std::thread::available_parallelism().map_or(1, usize::from),
            roles: Mutex::new(roles),
            changed: Condvar::new(),
        })
    }

    /// The I/O thread.
    pub(crate) fn run(&self) {
        while self.reactor.lock().turn(None, || false) {
            let mut roles = self.roles.lock();
            while roles.driver != Driver::Thread {
                let seen = roles.takeovers;
                self.changed.wait_for(&mut roles, STAND_BY);
                match roles.driver {
                    _ if roles.takeovers != seen => {}
                    Driver::Task => {
                        roles.dormant = true;
                        self.changed.wait(&mut roles);
                    }
                    Driver::Nobody | Driver::Thread => roles.driver = Driver::Thread,
                }
            }
        }
        self.reactor.lock().close_all();
    }

    pub(crate) fn enlist(self: &Arc<Self>) -> Crew {
        self.roles.lock().tasks += 1;
        Crew(Arc::downgrade(self))
    }

    /// False if the task is to sleep instead, and has been counted as a sleeper.
    fn take_over(&self) -> bool {
        let mut roles = self.roles.lock();
        // With cores to spare, I/O beside the tasks is faster than I/O between their records.
        let pays = 2 * roles.tasks >= self.cores && self.connections.load(Ordering::Relaxed) > 0;
        if !pays || roles.driver == Driver::Task || roles.sleepers > 0 || Instant::now() < roles.hands_off_until {
            roles.sleepers += 1;
            if roles.driver == Driver::Nobody {
                self.call_thread(&mut roles);
            }
            return false;
        }
        roles.takeovers += 1;
        if std::mem::replace(&mut roles.driver, Driver::Task) == Driver::Thread {
            self.mailbox.send(Message::StandBy);
        }
        true
    }

    fn call_thread(&self, roles: &mut Roles) {
        (roles.driver, roles.hands_off_until) = (Driver::Thread, Instant::now() + HANDS_OFF);
        self.changed.notify_one();
    }
}

/// A task's place among those that may drive.
#[derive(Debug)]
pub(crate) struct Crew(Weak<Helm>);

impl Crew {
    /// Returns when `is_over` or at the deadline, having done I/O or called `sleep` meanwhile. Whoever makes
    /// `is_over` true must then call [`Self::interrupt`].
    pub(crate) fn wait(&self, deadline: Option<Instant>, is_over: impl Fn() -> bool, sleep: impl FnOnce()) {
        let Some(helm) = self.0.upgrade() else { return sleep() };
        if !helm.take_over() {
            sleep();
            helm.roles.lock().sleepers -= 1;
            return;
        }
        let _leave = Leave(&helm);
        let mut reactor = helm.reactor.lock();
        while reactor.turn(deadline, &is_over)
            && !is_over()
            && deadline.is_none_or(|deadline| Instant::now() < deadline)
        {}
    }

    pub(crate) fn interrupt(&self) {
        self.0.upgrade().inspect(|helm| helm.mailbox.interrupt());
    }
}

impl Drop for Crew {
    fn drop(&mut self) {
        self.0.upgrade().inspect(|helm| helm.roles.lock().tasks -= 1);
    }
}

/// Hands the reactor on, also if the task unwinds.
struct Leave<'a>(&'a Helm);

impl Drop for Leave<'_> {
    fn drop(&mut self) {
        let mut roles = self.0.roles.lock();
        roles.driver = Driver::Nobody;
        if roles.sleepers > 0 {
            self.0.call_thread(&mut roles);
        }
        if std::mem::take(&mut roles.dormant) {
            self.0.changed.notify_one();
        }
    }
}
