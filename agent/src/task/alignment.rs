//! Lines up the barriers of a task's channels.
//!
//! One checkpoint is aligned at a time. It is *taken* when every open channel has delivered its
//! barrier; or at once, with the data in flight, when a barrier is unaligned or alignment times out.
//! Barriers of a checkpoint that was taken, given up or superseded only need their channel resumed.
//! Times are milliseconds since the Unix epoch, as in barriers.

use std::collections::VecDeque;

use penstock_netbuf::{Alignment, Barrier};

/// What the task owes, in this order.
#[derive(Debug, PartialEq)]
pub(super) enum Action {
    /// Snapshot now, and pass this barrier on. If it is unaligned, store the input before it too.
    Take {
        barrier: Barrier,
        began: i64,
    },
    Decline {
        checkpoint: u64,
        reason: &'static str,
    },
    Resume {
        channel: usize,
    },
}

pub(super) struct Aligner {
    /// For each channel, the last checkpoint whose barrier it delivered while that was being aligned.
    delivered: Vec<Option<u64>>,
    open: usize,
    /// The newest checkpoint that has been heard of.
    newest: Option<u64>,
    pending: Option<Pending>,
    actions: VecDeque<Action>,
}

struct Pending {
    barrier: Barrier,
    began: i64,
    missing: usize,
    blocked: Vec<usize>,
}

impl Aligner {
    pub(super) fn new(channels: usize) -> Self {
        Self { delivered: vec![None; channels], open: channels, newest: None, pending: None, actions: VecDeque::new() }
    }

    pub(super) fn poll_action(&mut self) -> Option<Action> {
        self.actions.pop_front()
    }

    /// When to call [`Self::handle_time`].
    pub(super) fn poll_timeout(&self) -> Option<i64> {
        let barrier = &self.pending.as_ref()?.barrier;
        let timeout = barrier.aligned_timeout.filter(|_| barrier.is_blocking() && barrier.may_overtake())?;
        Some(barrier.timestamp.saturating_add(timeout.as_millis().try_into().unwrap_or(i64::MAX)))
    }

    pub(super) fn handle_time(&mut self, now: i64) {
        if self.poll_timeout().is_some_and(|timeout| timeout <= now) {
            self.take(true);
        }
    }

    /// For a task without open channels. False if the trigger is a repeat, or came after its abort.
    pub(super) fn handle_trigger(&mut self, checkpoint: u64) -> bool {
        let is_new = self.newest < Some(checkpoint);
        self.newest = self.newest.max(Some(checkpoint));
        is_new
    }

    /// A barrier with a timeout waits behind data. Its clock runs although the task has not reached it.
    pub(super) fn handle_announcement(&mut self, barrier: &Barrier, now: i64) {
        if self.newest < Some(barrier.id) {
            self.give_up("a newer checkpoint began before its barriers were aligned");
            self.newest = Some(barrier.id);
            self.pending =
                Some(Pending { barrier: barrier.clone(), began: now, missing: self.open, blocked: Vec::new() });
        }
    }

    pub(super) fn handle_barrier(&mut self, channel: usize, barrier: &Barrier, now: i64) {
        self.handle_announcement(barrier, now);
        let blocks = barrier.is_blocking();
        let Some(pending) = self.pending.as_mut().filter(|pending| pending.barrier.id == barrier.id) else {
            self.actions.extend(blocks.then_some(Action::Resume { channel }));
            return;
        };
        pending.blocked.extend(blocks.then_some(channel));
        if barrier.alignment == Alignment::Unaligned {
            self.take(true);
        } else {
            self.arrive(channel);
        }
    }

    /// Call it once for each channel. One that has ended holds no checkpoint up.
    pub(super) fn handle_end(&mut self, channel: usize) {
        self.open -= 1;
        self.arrive(channel);
    }

    /// The coordinator or a task upstream has given a checkpoint up.
    pub(super) fn handle_abort(&mut self, checkpoint: u64) {
        if self.newest <= Some(checkpoint) {
            let is_new = self.newest.replace(checkpoint) < Some(checkpoint);
            self.give_up("it was aborted");
            // Tasks downstream may be waiting for a barrier that this one will now never send.
            self.actions.extend(is_new.then_some(Action::Decline { checkpoint, reason: "it was aborted" }));
        }
    }

    fn arrive(&mut self, channel: usize) {
        if let Some(pending) = &mut self.pending
            && self.delivered[channel].replace(pending.barrier.id) != Some(pending.barrier.id)
        {
            pending.missing -= 1;
            if pending.missing == 0 {
                self.take(false);
            }
        }
    }

    fn take(&mut self, unaligned: bool) {
        self.settle(|barrier, began| Action::Take {
            barrier: if unaligned { barrier.to_unaligned() } else { barrier },
            began,
        });
    }

    fn give_up(&mut self, reason: &'static str) {
        self.settle(|barrier, _| Action::Decline { checkpoint: barrier.id, reason });
    }

    fn settle(&mut self, outcome: impl FnOnce(Barrier, i64) -> Action) {
        if let Some(pending) = self.pending.take() {
            self.actions.push_back(outcome(pending.barrier, pending.began));
            self.actions.extend(pending.blocked.into_iter().map(|channel| Action::Resume { channel }));
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    fn barrier(id: u64, alignment: Alignment) -> Barrier {
        Barrier::checkpoint(id, 1000, alignment)
    }

    fn timeoutable(id: u64) -> Barrier {
        Barrier { aligned_timeout: Some(Duration::from_millis(50)), ..barrier(id, Alignment::Aligned) }
    }

    fn actions(aligner: &mut Aligner) -> String {
        let show = |action| match action {
            Action::Take { barrier, .. } => format!("take {} {:?}", barrier.id, barrier.alignment),
            Action::Decline { checkpoint, .. } => format!("decline {checkpoint}"),
            Action::Resume { channel } => format!("resume {channel}"),
        };
        std::iter::from_fn(|| aligner.poll_action()).map(show).collect::<Vec<_>>().join(", ")
    }

    #[test]
    fn channels_stay_blocked_until_the_last_delivers_or_ends() {
        let mut aligner = Aligner::new(3);
        aligner.handle_barrier(2, &barrier(1, Alignment::Aligned), 0);
        aligner.handle_barrier(0, &barrier(1, Alignment::Aligned), 0);
        assert_eq!(actions(&mut aligner), "");
        aligner.handle_end(1);
        assert_eq!(actions(&mut aligner), "take 1 Aligned, resume 2, resume 0");
    }

    #[test]
    fn an_unaligned_checkpoint_is_taken_at_its_first_barrier_only() {
        let mut aligner = Aligner::new(2);
        aligner.handle_barrier(1, &barrier(1, Alignment::Unaligned), 0);
        assert_eq!(actions(&mut aligner), "take 1 Unaligned");
        aligner.handle_barrier(0, &barrier(1, Alignment::Unaligned), 0);
        assert_eq!(actions(&mut aligner), "");
    }

    #[test]
    fn a_barrier_that_is_only_announced_times_out() {
        let mut aligner = Aligner::new(2);
        aligner.handle_announcement(&timeoutable(1), 1001);
        aligner.handle_time(1049);
        assert_eq!(actions(&mut aligner), "");
        aligner.handle_barrier(0, &timeoutable(1), 1049);
        aligner.handle_time(1050);
        assert_eq!(actions(&mut aligner), "take 1 Unaligned, resume 0");
        aligner.handle_barrier(1, &timeoutable(1), 2000);
        assert_eq!((actions(&mut aligner).as_str(), aligner.poll_timeout()), ("resume 1", None));
    }

    #[test]
    fn a_newer_or_aborted_checkpoint_frees_the_blocked_channels() {
        let mut aligner = Aligner::new(2);
        aligner.handle_barrier(0, &barrier(1, Alignment::Aligned), 0);
        aligner.handle_barrier(1, &barrier(2, Alignment::Aligned), 0);
        assert_eq!(actions(&mut aligner), "decline 1, resume 0");
        aligner.handle_abort(1);
        assert_eq!(actions(&mut aligner), "");
        aligner.handle_abort(2);
        assert_eq!(actions(&mut aligner), "decline 2, resume 1");
    }

    #[test]
    fn in_any_order_each_block_is_resumed_once_and_each_checkpoint_settled_once() {
        for seed in 0..500 {
            let mut random = fastrand::Rng::with_seed(seed);
            let mut aligner = Aligner::new(4);
            // `None` once the channel has ended.
            let mut next = [Some(1); 4];
            let mut blocked = [false; 4];
            let mut settled = 0;
            while next.iter().any(Option::is_some) {
                let running: Vec<usize> = (0..4).filter(|&c| next[c].is_some() && !blocked[c]).collect();
                let channel = *random.choice(&running).unwrap_or_else(|| panic!("seed {seed}: all are blocked"));
                let id = next[channel].unwrap();
                next[channel] = Some(id + random.u64(1..3));
                match random.u8(..20) {
                    0 => {
                        next[channel] = None;
                        aligner.handle_end(channel);
                    }
                    1 => aligner.handle_abort(id),
                    roll => {
                        let barrier = if roll == 2 { barrier(id, Alignment::Unaligned) } else { timeoutable(id) };
                        blocked[channel] = roll != 2;
                        aligner.handle_barrier(channel, &barrier, 0);
                        aligner.handle_time(random.i64(1000..1055));
                    }
                }
                while let Some(action) = aligner.poll_action() {
                    match action {
                        Action::Resume { channel } => assert!(std::mem::take(&mut blocked[channel]), "seed {seed}"),
                        Action::Take { barrier: Barrier { id, .. }, .. } | Action::Decline { checkpoint: id, .. } => {
                            assert!(id > std::mem::replace(&mut settled, id), "seed {seed}");
                        }
                    }
                }
            }
        }
    }
}
