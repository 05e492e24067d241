//! The loop over sockets, messages and timers.

use std::collections::{BTreeMap, VecDeque};
use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use mio::net::{TcpListener, TcpStream};
use mio::{Events, Interest, Poll, Token};
use slab::Slab;
use socket2::SockRef;

use super::Closed;
use super::consuming::Consuming;
use super::mailbox::{Bell, Call, Mailbox, Message};
use super::serving::Serving;
use super::stream::Stream;
use crate::input::Link;
use crate::network::Core;
use crate::output::Session;
use crate::{ChannelFault, NetworkSettings};

const LISTENER: Token = Token(usize::MAX - 1);
const WAKER: Token = Token(usize::MAX - 2);
/// A worker opens one to each other worker, so this is far above any cluster.
const CONNECTIONS_MAX: usize = 4096;
/// Memory that has not been used for between one and two of these goes back to the system.
const TRIM_INTERVAL: Duration = Duration::from_secs(1);
/// How long to wait before accepting again when out of descriptors.
const ACCEPT_RETRY: Duration = Duration::from_millis(100);

pub(crate) struct Reactor {
    pub(crate) core: Arc<Core>,
    pub(super) connection_count: Arc<AtomicUsize>,
    /// Reused by each turn. `None` once it has stopped.
    scratch: Option<(Events, Vec<Message>)>,
    poll: Poll,
    has_polled: bool,
    listener: TcpListener,
    connections: Slab<Connection>,
    /// The connections that have something to do, in turn.
    active: VecDeque<usize>,
    timers: BTreeMap<(Instant, u64), Timer>,
    timers_set: u64,
    /// Whether the flush and trim timers run. They stop when there is no task, so that an idle agent sleeps.
    ticking: bool,
    flushing: bool,
}

struct Connection {
    stream: Stream,
    role: Role,
    is_active: bool,
    /// When it must be connected and past its handshake.
    deadline: Instant,
}

enum Role {
    Serving(Serving),
    Consuming(Consuming),
}

enum Timer {
    Call(Call),
    Flush(Duration),
    Trim,
    Accept,
    Connected(usize),
}

impl Reactor {
    pub(crate) fn new(
        settings: NetworkSettings,
        core: impl FnOnce(NetworkSettings, SocketAddr, Arc<Mailbox>) -> Core,
    ) -> io::Result<Self> {
        let mut listener = bind(&settings)?;
        // Every worker of a cluster may connect in the same moment.
        SockRef::from(&listener).listen(1024)?;
        let poll = Poll::new()?;
        poll.registry().register(&mut listener, LISTENER, Interest::READABLE)?;
        let mailbox = Arc::new(Mailbox::new(mio::Waker::new(poll.registry(), WAKER)?));
        Ok(Self {
            core: Arc::new(core(settings, listener.local_addr()?, mailbox)),
            connection_count: Arc::default(),
            scratch: Some((Events::with_capacity(256), Vec::new())),
            poll,
            has_polled: false,
            listener,
            connections: Slab::new(),
            active: VecDeque::new(),
            timers: BTreeMap::new(),
            timers_set: 0,
            ticking: false,
            flushing: false,
        })
    }

    /// Sleeps until there is something to do, unless `is_over`, and does a round of it. False once stopped.
    pub(super) fn turn(&mut self, deadline: Option<Instant>, is_over: impl Fn() -> bool) -> bool {
        let Some((mut events, mut messages)) = self.scratch.take() else { return false };
        let may_sleep = self.active.is_empty() && self.core.mailbox.try_sleep() && !is_over();
        // Work that is known goes ahead of a look at the sockets, but never twice in a row.
        self.has_polled = may_sleep || !self.has_polled;
        if self.has_polled {
            let next = self.timers.first_key_value().map(|((at, _), _)| *at).into_iter().chain(deadline).min();
            let timeout = if may_sleep {
                next.map(|at| at.saturating_duration_since(Instant::now()))
            } else {
                Some(Duration::ZERO)
            };
            match self.poll.poll(&mut events, timeout) {
                Err(error) if error.kind() != ErrorKind::Interrupted => {
                    tracing::error!(%error, "the network cannot wait for its sockets");
                    return false;
                }
                _ => events.iter().for_each(|event| self.handle_event(event)),
            }
        }
        self.core.mailbox.take(&mut messages);
        let running = messages.drain(..).all(|message| self.handle_message(message));
        self.fire_timers();
        for _ in 0..self.active.len() {
            self.active.pop_front().into_iter().for_each(|key| self.serve(key));
        }
        self.connection_count.store(self.connections.len(), Ordering::Relaxed);
        self.scratch = running.then_some((events, messages));
        running
    }

    pub(super) fn close_all(&mut self) {
        for key in self.connections.iter().map(|(key, _)| key).collect::<Vec<_>>() {
            self.close(key, &Closed::lost("the network was shut down"));
        }
        self.connection_count.store(0, Ordering::Relaxed);
    }

    fn handle_event(&mut self, event: &mio::event::Event) {
        if event.token() == LISTENER {
            return self.accept();
        }
        if let Some(Connection { stream, .. }) = self.connections.get_mut(event.token().0) {
            stream.hung_up |= event.is_read_closed() || event.is_error();
            stream.readable |= event.is_readable() || stream.hung_up;
            stream.writable |= event.is_writable();
            self.activate(event.token().0);
        }
    }

    /// False if it is time to stop.
    fn handle_message(&mut self, message: Message) -> bool {
        match message {
            Message::Ring(bell) => self.activate(bell.answer()),
            Message::Connect { link, producer, bell } => self.connect(link, producer, &bell),
            Message::CallAt(at, call) => self.set_timer(at, Timer::Call(call)),
            Message::TaskOpened => {
                if !std::mem::replace(&mut self.ticking, true) {
                    self.set_timer(Instant::now() + TRIM_INTERVAL, Timer::Trim);
                }
                if let Some(interval) = self.core.settings.flush_interval.filter(|interval| !interval.is_zero())
                    && !std::mem::replace(&mut self.flushing, true)
                {
                    self.set_timer(Instant::now() + interval, Timer::Flush(interval));
                }
            }
            Message::StandBy => {}
            Message::Stop => return false,
        }
        true
    }

    fn set_timer(&mut self, at: Instant, timer: Timer) {
        self.timers_set += 1;
        self.timers.insert((at, self.timers_set), timer);
    }

    fn fire_timers(&mut self) {
        let now = Instant::now();
        while let Some(entry) = self.timers.first_entry().filter(|entry| entry.key().0 <= now) {
            match entry.remove() {
                Timer::Call(call) => call(),
                Timer::Accept => self.accept(),
                Timer::Flush(interval) => {
                    self.core.partitions.flush_all();
                    self.flushing = self.ticking;
                    if self.flushing {
                        self.set_timer(now + interval, Timer::Flush(interval));
                    }
                }
                Timer::Trim => {
                    self.core.arena.trim();
                    let stats = self.core.arena.stats();
                    self.ticking = stats.reserved + stats.resident > 0;
                    if self.ticking {
                        self.set_timer(now + TRIM_INTERVAL, Timer::Trim);
                    }
                }
                Timer::Connected(key) => {
                    let is_late = |connection: &Connection| {
                        let connecting = matches!(&connection.role, Role::Consuming(consuming) if !consuming.connected);
                        connection.deadline <= now && (connecting || connection.stream.is_handshaking())
                    };
                    if self.connections.get(key).is_some_and(is_late) {
                        self.close(key, &Closed::lost("cannot connect: no answer in time"));
                    }
                }
            }
        }
    }

    fn accept(&mut self) {
        loop {
            let (socket, peer) = match self.listener.accept() {
                Ok(accepted) => accepted,
                Err(error) if error.kind() == ErrorKind::WouldBlock => return,
                Err(error) => {
                    if !self.timers.values().any(|timer| matches!(timer, Timer::Accept)) {
                        tracing::debug!(%error, "cannot accept a data connection now");
                        self.set_timer(Instant::now() + ACCEPT_RETRY, Timer::Accept);
                    }
                    return;
                }
            };
            let bell = Bell::new(&self.core.mailbox);
            let session = Session::new(self.core.clone(), false, {
                let bell = bell.clone();
                move || bell.ring()
            });
            if let Err(error) = self.add(socket, peer, &bell, Role::Serving(Serving::new(session))) {
                tracing::warn!(%peer, %error, "refused a data connection");
            }
        }
    }

    fn connect(&mut self, link: Arc<Link>, producer: SocketAddr, bell: &Bell) {
        let role = || Consuming::new(self.core.clone(), link.clone());
        let (connecting, failed) = (Role::Consuming(role()), role());
        if let Err(error) = TcpStream::connect(producer).and_then(|socket| self.add(socket, producer, bell, connecting))
        {
            failed.close(producer, &Closed::lost(format_args!("cannot connect: {error}")));
        }
    }

    fn add(&mut self, socket: TcpStream, peer: SocketAddr, bell: &Bell, role: Role) -> io::Result<()> {
        if self.connections.len() >= CONNECTIONS_MAX {
            return Err(io::Error::other(format!("the limit of {CONNECTIONS_MAX} data connections is reached")));
        }
        let mut stream = Stream::new(socket, peer, &self.core.settings, matches!(role, Role::Serving(_)))?;
        let key = self.connections.vacant_key();
        self.poll.registry().register(&mut stream.socket, Token(key), Interest::READABLE | Interest::WRITABLE)?;
        bell.key.store(key, Ordering::Relaxed);
        let deadline = Instant::now() + self.core.settings.connect_timeout;
        if matches!(role, Role::Consuming(_)) || stream.is_handshaking() {
            self.set_timer(deadline, Timer::Connected(key));
        }
        self.connections.insert(Connection { stream, role, is_active: false, deadline });
        Ok(())
    }

    /// A key may have passed to a newer connection, which then merely finds nothing to do.
    fn activate(&mut self, key: usize) {
        if self.connections.get_mut(key).is_some_and(|connection| !std::mem::replace(&mut connection.is_active, true)) {
            self.active.push_back(key);
        }
    }

    fn serve(&mut self, key: usize) {
        let Some(Connection { stream, role, is_active, .. }) = self.connections.get_mut(key) else { return };
        *is_active = false;
        let outcome = match role {
            Role::Serving(serving) => serving.turn(stream),
            Role::Consuming(consuming) => consuming.turn(stream),
        };
        match outcome {
            Ok(true) => self.activate(key),
            Ok(false) => {}
            Err(closed) => self.close(key, &closed),
        }
    }

    fn close(&mut self, key: usize, closed: &Closed) {
        let Connection { mut stream, role, .. } = self.connections.remove(key);
        let (peer, why) = (stream.peer, &closed.why);
        if closed.fault == ChannelFault::Protocol || why.starts_with("TLS") {
            tracing::warn!(%peer, ?why, "closed a data connection");
        } else {
            tracing::debug!(%peer, ?why, "a data connection ended");
        }
        match role {
            Role::Serving(serving) => serving.close(&mut stream, closed),
            Role::Consuming(consuming) => consuming.close(peer, closed),
        }
    }
}

fn bind(settings: &NetworkSettings) -> io::Result<TcpListener> {
    let mut listener = TcpListener::bind(settings.bind);
    for port in settings.fallback_ports.clone().into_iter().flatten() {
        listener = listener.or_else(|_| TcpListener::bind((settings.bind.ip(), port).into()));
    }
    listener.map_err(|error| io::Error::new(error.kind(), format!("cannot listen on {}: {error}", settings.bind)))
}
