//! Getting and keeping a command's slot: from the local agent, or else from the GPU locks alone.

use std::time::{Duration, Instant};

use anyhow::{Error, Result, anyhow};
use penstock_gpu::{Card, GPU, Locks};
use penstock_memory::Amount;
use tokio::time::{sleep, timeout};

use crate::api::{AgentApi, ApiResult, LeaseRenewal, Profile, SlotInfo, SlotRequest};
use crate::client::{Client, ClientArgs};
use crate::config::{Config, keys};
use crate::external::{Device, ExternalResources, Grant};

/// The slot is free again this long after a `kill -9` of this process.
const LEASE: Duration = Duration::from_secs(30);
const RENEWAL: Duration = Duration::from_secs(1);

/// Where to ask for a slot, and for what.
pub(super) struct Desk {
    id: String,
    profile: Option<Profile>,
    lender: Lender,
}

enum Lender {
    /// With the locks that it is expected to use.
    Agent(Box<Client>, Option<Locks>),
    Nobody(ExternalResources),
}

pub(super) struct Booking<'a> {
    desk: &'a Desk,
    pub(super) profile: Profile,
    pub(super) devices: Vec<Device>,
    _grant: Grant,
}

impl Desk {
    pub(super) fn find(config: &Config, client: &ClientArgs, profile: Option<Profile>) -> Result<Self> {
        let gpus = profile.as_ref().and_then(|profile| profile.external.get(GPU).copied()).unwrap_or_default();
        let locks = config.get(&keys::GPU_COORDINATION).then(|| Locks::new(config.get(&keys::GPU_LOCK_DIR)));
        let lender = match client.local(config)? {
            Some(client) => Lender::Agent(client.into(), locks),
            None => Lender::Nobody(ExternalResources::gpus_for(config, gpus)?),
        };
        Ok(Self { id: format!("exec-{}-{:04x}", std::process::id(), fastrand::u16(..)), profile, lender })
    }

    pub(super) async fn book(&self) -> ApiResult<Booking<'_>> {
        match &self.lender {
            Lender::Agent(client, locks) => {
                let request =
                    SlotRequest { profile: self.profile.clone(), lease: Some(format!("{}s", LEASE.as_secs())) };
                let slot = client.put_slot(&self.id, request).await?.value;
                let devices = devices_of(&slot, locks.as_ref());
                Ok(Booking { desk: self, profile: slot.profile, devices, _grant: Grant::default() })
            }
            Lender::Nobody(gpus) => {
                let profile = self.profile.clone().unwrap_or_default();
                let grant = gpus.grant(&self.id, &profile.external)?;
                Ok(Booking { desk: self, profile, devices: grant.all().cloned().collect(), _grant: grant })
            }
        }
    }
}

impl Booking<'_> {
    pub(super) fn id(&self) -> &str {
        &self.desk.id
    }

    /// Renews the lease. It returns only if the slot is lost.
    pub(super) async fn keep(&self) -> Error {
        let Lender::Agent(client, _) = &self.desk.lender else { return std::future::pending().await };
        let mut renewed = Instant::now();
        loop {
            sleep(RENEWAL).await;
            match timeout(LEASE / 3, client.renew_leases(LeaseRenewal { slots: vec![self.id().to_owned()] })).await {
                Ok(Ok(reply)) if reply.missing.is_empty() => renewed = Instant::now(),
                Ok(Ok(_)) => return anyhow!("the agent has freed its slot"),
                _ if renewed.elapsed() > LEASE => {
                    return anyhow!("the agent has not answered for {LEASE:?}, so its slot is gone");
                }
                _ => {}
            }
        }
    }

    pub(super) async fn end(self) {
        if let Lender::Agent(client, _) = &self.desk.lender {
            // Failing that, the lease ends it.
            let _ = timeout(LEASE / 3, client.free_slot(self.id())).await;
        }
    }
}

/// The agent names only indices. The rest is in its lock files, where the command also marks its use.
fn devices_of(slot: &SlotInfo, locks: Option<&Locks>) -> Vec<Device> {
    let locks = locks.filter(|_| !slot.external.is_empty());
    let mut holders = locks.and_then(|locks| locks.holders().ok()).unwrap_or_default();
    holders.retain(|holder| holder.slots.contains(&slot.id));
    let mut devices = Vec::new();
    for (resource, indices) in &slot.external {
        let mut left = slot.profile.external.get(resource).map_or(0, |amount| amount.units());
        for index in indices {
            let noted = |kind: &str| {
                holders.iter().map(|holder| &holder.card).find(|card| card.kind == kind && card.index == *index)
            };
            // GPUs may be configured under another name.
            let card = noted(resource).or_else(|| noted(GPU));
            if card.is_none() && locks.is_some() {
                tracing::warn!(
                    "{resource} {index} could be granted again if the agent died; give this command the agent's penstock.gpu.lock-dir"
                );
            }
            let share = left.min(Amount::ONE.units());
            left -= share;
            devices.push(Device {
                resource: resource.clone(),
                card: card.cloned().unwrap_or_else(|| Card::new(resource, index)),
                share: Amount::from_units(share),
                usage_path: locks.zip(card).map(|(locks, card)| locks.usage_path(card)),
            });
        }
    }
    devices
}
