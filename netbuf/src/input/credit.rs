//! How many buffers each channel of one gate may be sent. No I/O, no clock.
//!
//! A channel has `exclusive` buffers of its own, and borrows floating ones while its producer has a backlog.
//! Each is either *credit*, promised to the producer, or *in use*, holding data that the task has not read:
//!
//! ```text
//! credit + in_use  ≤  exclusive + floating
//! credit + in_use  →  min(window, in_use + backlog + exclusive)
//! ```
//!
//! Credit cannot be taken back, so after the window shrinks the sum only falls as buffers are read.
//!
//! A producer that sends its buffers as fast as it fills them shows little backlog, and that rule would keep its
//! batches small. So a channel that streams gets its whole window, if no other in the gate could miss the buffers.

use std::collections::VecDeque;

use crate::arena::Pool;

/// For less than this, a message of credit costs as much as the buffer that it pays for.
const TRICKLE_BYTES: usize = 512;

#[derive(Clone, Default)]
pub(crate) struct Account {
    pub(crate) credit: u32,
    /// The part of `credit` that the producer has not been told of.
    unannounced: u32,
    pub(crate) in_use: u32,
    floating: u32,
    pub(crate) backlog: u32,
    /// Debloating's cap, at least 1.
    window: u32,
    waits_for_floating: bool,
    /// Whether its last buffer was nearly empty.
    trickles: bool,
    /// Whether it is its gate's only one, and its last buffer was over half full.
    streams_alone: bool,
    /// Whether it is in [`Credits::owed`].
    is_owed: bool,
    /// From a blocking event until it is resumed.
    blocked: bool,
    closed: bool,
}

pub(crate) struct Credits {
    pool: Pool,
    pub(crate) exclusive: u32,
    pub(crate) accounts: Vec<Account>,
    /// The channels that want floating buffers, longest waiting first.
    waiting: VecDeque<usize>,
    /// The channels with unannounced credit.
    owed: Vec<usize>,
}

impl Credits {
    pub(crate) fn new(pool: Pool, channels: usize, exclusive: u32, window: u32) -> Self {
        // Within the pool's minimum, so it cannot fall short.
        pool.acquire(channels * exclusive as usize);
        let account = Account { credit: exclusive.min(window), window, ..Account::default() };
        Self { pool, exclusive, accounts: vec![account; channels], waiting: VecDeque::new(), owed: Vec::new() }
    }

    /// False if the channel had no credit for it.
    #[must_use]
    pub(crate) fn handle_data(&mut self, channel: usize, bytes: usize, backlog: u32) -> bool {
        let is_alone = self.accounts.len() == 1;
        let account = &mut self.accounts[channel];
        if account.credit == account.unannounced {
            return false;
        }
        (account.credit, account.in_use) = (account.credit - 1, account.in_use + 1);
        account.trickles = bytes < TRICKLE_BYTES;
        account.streams_alone = is_alone && bytes > self.pool.arena.segment_size / 2;
        self.handle_backlog(channel, backlog);
        true
    }

    pub(crate) fn handle_backlog(&mut self, channel: usize, backlog: u32) {
        self.accounts[channel].backlog = backlog;
        self.top_up(channel);
    }

    /// A blocked channel without exclusive buffers gives its credit up. It would otherwise sit on
    /// floating buffers that other channels need to reach their barriers.
    pub(crate) fn handle_block(&mut self, channel: usize) {
        let account = &mut self.accounts[channel];
        (account.blocked, account.backlog, account.streams_alone) = (true, 0, false);
        if self.exclusive == 0 {
            (account.credit, account.unannounced) = (0, 0);
            self.give_back(channel);
        }
    }

    /// False if it was not blocked.
    pub(crate) fn resume(&mut self, channel: usize) -> bool {
        std::mem::take(&mut self.accounts[channel].blocked)
    }

    pub(crate) fn is_blocked(&self, channel: usize) -> bool {
        self.accounts[channel].blocked
    }

    pub(crate) fn handle_end(&mut self, channel: usize) {
        let account = &mut self.accounts[channel];
        (account.closed, account.credit, account.unannounced, account.backlog) = (true, 0, 0, 0);
        self.give_back(channel);
    }

    /// The task has read a buffer. If that was a floating one, those who waited longer come first.
    pub(crate) fn release(&mut self, channel: usize) {
        self.accounts[channel].in_use -= 1;
        if !self.waiting.is_empty() {
            self.give_back(channel);
        }
        self.top_up(channel);
        self.give_back(channel);
    }

    /// It takes effect with the channel's next buffer or backlog.
    pub(crate) fn set_window(&mut self, channel: usize, window: u32) {
        self.accounts[channel].window = window.max(1);
    }

    /// The next channel that has credit to announce, and how much.
    pub(crate) fn poll_announcement(&mut self) -> Option<(usize, u32)> {
        let announce = |channel: usize| {
            let account = &mut self.accounts[channel];
            account.is_owed = false;
            (channel, std::mem::take(&mut account.unannounced))
        };
        std::iter::from_fn(|| self.owed.pop()).map(announce).find(|(_, credit)| *credit > 0)
    }

    fn top_up(&mut self, channel: usize) {
        let account = &mut self.accounts[channel];
        if account.closed {
            return;
        }
        let expected = if account.streams_alone { u32::MAX } else { account.backlog };
        let wanted = account.window.min(account.in_use.saturating_add(expected).saturating_add(self.exclusive));
        let missing = wanted.saturating_sub(self.exclusive + account.floating);
        if missing > 0 && !account.waits_for_floating {
            let granted = self.pool.acquire(missing as usize) as u32;
            account.floating += granted;
            if granted < missing {
                account.waits_for_floating = true;
                self.waiting.push_back(channel);
            }
        }
        let gained = wanted.min(self.exclusive + account.floating).saturating_sub(account.credit + account.in_use);
        (account.credit, account.unannounced) = (account.credit + gained, account.unannounced + gained);
        // A trickle's credit is saved while the producer has half of it left, or the task has buffers to read.
        // Either brings this call about again.
        let saved_max = if account.trickles && account.backlog == 0 { account.credit / 2 + account.in_use } else { 0 };
        if account.unannounced > saved_max && !std::mem::replace(&mut account.is_owed, true) {
            self.owed.push(channel);
        }
    }

    /// Returns the floating buffers that a channel has no use for, and offers them round.
    fn give_back(&mut self, channel: usize) {
        let account = &mut self.accounts[channel];
        let surplus = account.floating - (account.credit + account.in_use).saturating_sub(self.exclusive);
        if surplus == 0 {
            return;
        }
        account.floating -= surplus;
        self.pool.release(surplus as usize);
        // One that no longer wants any leaves the line. The first that stays short has emptied the pool.
        while let Some(next) = self.waiting.pop_front() {
            let before = self.accounts[next].floating;
            self.accounts[next].waits_for_floating = false;
            self.top_up(next);
            if self.accounts[next].waits_for_floating {
                if self.accounts[next].floating == before {
                    self.waiting.rotate_right(1);
                }
                break;
            }
        }
    }
}
