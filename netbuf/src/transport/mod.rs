//! Sockets and time. The `Reactor` moves frames between sockets and the sessions and links
//! that know what they mean. It never waits for a task, since credit has made room for all that arrives.

mod consuming;
mod forecast;
mod helm;
mod mailbox;
mod reactor;
mod serving;
mod stream;

pub(crate) use self::helm::{Crew, Helm};
pub(crate) use self::mailbox::{Bell, Mailbox, Message};
pub(crate) use self::reactor::Reactor;
use crate::ChannelFault;

/// How many reads or writes one connection may do before the others have their turn.
const CALLS_PER_TURN: usize = 16;

/// Why a connection ends.
struct Closed {
    fault: ChannelFault,
    why: String,
}

impl Closed {
    fn lost(why: impl ToString) -> Self {
        Self { fault: ChannelFault::ConnectionLost, why: why.to_string() }
    }

    fn breach(why: impl ToString) -> Self {
        Self { fault: ChannelFault::Protocol, why: why.to_string() }
    }
}

impl From<std::io::Error> for Closed {
    fn from(error: std::io::Error) -> Self {
        Self::lost(error)
    }
}

impl From<crate::wire::WireError> for Closed {
    fn from(error: crate::wire::WireError) -> Self {
        Self::breach(error)
    }
}
