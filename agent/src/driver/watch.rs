//! What an attempt keeps doing in the background for each agent.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use anyhow::anyhow;
use parking_lot::Mutex;
use tokio::sync::mpsc::Sender;

use super::link::{Link, POLL_WAIT};
use crate::api::{EventPage, LeaseRenewal, TaskStatus};

/// What reaches an attempt from outside.
pub(super) enum Message {
    Events { agent: usize, page: EventPage },
    Statuses(Vec<TaskStatus>),
    Lost { agent: usize, cause: anyhow::Error },
    StdoutClosed,
    Failed(anyhow::Error),
}

/// The slots that an attempt holds on one agent, or has asked it for.
#[derive(Default)]
pub(super) struct Slots {
    /// No answer has come yet, so they may or may not exist.
    pub(super) asked: BTreeSet<String>,
    pub(super) held: BTreeSet<String>,
}

#[derive(Clone)]
pub(super) struct Watch {
    pub(super) agent: usize,
    pub(super) link: Link,
    pub(super) job_id: String,
    pub(super) messages: Sender<Message>,
}

impl Watch {
    pub(super) async fn follow_events(self, mut cursor: u64) {
        loop {
            match self.link.call(|api| api.events(cursor, Some(&self.job_id), POLL_WAIT)).await {
                Ok(page) => {
                    cursor = page.cursor;
                    if page.missed || !page.events.is_empty() {
                        self.send(Message::Events { agent: self.agent, page }).await;
                    }
                }
                Err(error) => return self.lost(error.into()).await,
            }
        }
    }

    /// This also notices an agent that was restarted, and so has forgotten its slots.
    pub(super) async fn renew_leases(self, slots: Arc<Mutex<Slots>>, lease: Duration) {
        loop {
            tokio::time::sleep((lease / 4).min(Duration::from_secs(1))).await;
            let renewal = LeaseRenewal { slots: slots.lock().held.iter().cloned().collect() };
            let missing = match self.link.call(|api| api.renew_leases(renewal.clone())).await {
                Ok(reply) => reply.missing,
                Err(error) => return self.lost(error.into()).await,
            };
            if let Some(id) = missing.iter().find(|id| slots.lock().held.contains(*id)) {
                let cause =
                    anyhow!("{} no longer has slot {id}: it restarted, or the slot expired or was freed", self.link);
                return self.send(Message::Failed(cause)).await;
            }
        }
    }

    pub(super) async fn sample(self, interval: Duration) {
        // The other two report an agent that does not answer.
        while let Ok(statuses) = self.link.call(|api| api.tasks(Some(&self.job_id))).await {
            self.send(Message::Statuses(statuses)).await;
            tokio::time::sleep(interval).await;
        }
    }

    pub(super) async fn lost(&self, cause: anyhow::Error) {
        self.send(Message::Lost { agent: self.agent, cause: cause.context(format!("lost {}", self.link)) }).await;
    }

    pub(super) async fn send(&self, message: Message) {
        // Nobody listens once the attempt has ended.
        let _ = self.messages.send(message).await;
    }
}
