//! Finds partitions by id, and remembers what became of recent ones.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;

use parking_lot::Mutex;

use super::Doorbell;
use super::partition::Partition;
use crate::shuffle_file::ShuffleFile;
use crate::wire::{ChannelId, RemoteError, RemoteErrorKind};
use crate::{Error, PartitionId};

/// A request for one that is forgotten is treated as one for a partition that is yet to come.
const ENDED_MAX: usize = 1024;

#[derive(Clone)]
pub(super) enum Entry {
    Pipelined(Arc<Partition>),
    /// A blocking result that is not finished.
    Writing,
    Stored(ShuffleFile),
}

#[derive(Default)]
pub(crate) struct Registry(Mutex<Tables>);

#[derive(Default)]
struct Tables {
    live: HashMap<PartitionId, Entry>,
    ended: VecDeque<(PartitionId, RemoteError)>,
    waiting: HashMap<PartitionId, HashMap<ChannelId, Arc<Doorbell>>>,
}

impl Registry {
    pub(super) fn register(&self, id: PartitionId, entry: Entry) -> Result<(), Error> {
        self.update(id, |tables| {
            if tables.live.contains_key(&id) {
                return Err(Error::Invalid(format!("the partition {id} exists already; give each attempt its own")));
            }
            tables.live.insert(id, entry);
            Ok(())
        })
    }

    /// Makes a blocking result readable, unless it has been released meanwhile.
    pub(super) fn store(&self, id: PartitionId, file: ShuffleFile) {
        self.update(id, |tables| tables.live.get_mut(&id).map(|entry| *entry = Entry::Stored(file)));
    }

    pub(super) fn remove(&self, id: PartitionId, why: RemoteError) {
        // Dropped outside the lock, since that frees a file's blocks.
        let _entry = self.update(id, |tables| {
            let entry = tables.live.remove(&id)?;
            tables.ended.truncate(ENDED_MAX - 1);
            tables.ended.push_front((id, why));
            Some(entry)
        });
    }

    pub(crate) fn release_stored(&self, id: PartitionId) {
        if !matches!(self.0.lock().live.get(&id), Some(Entry::Pipelined(_))) {
            self.remove(id, RemoteError::new(RemoteErrorKind::PartitionReleased, "the result was released"));
        }
    }

    /// If the partition cannot be read yet, the doorbell rings when that may have changed.
    pub(super) fn find(
        &self,
        id: PartitionId,
        channel: ChannelId,
        bell: &Arc<Doorbell>,
    ) -> Result<Option<Entry>, RemoteError> {
        let mut tables = self.0.lock();
        let entry = tables.live.get(&id).cloned();
        if entry.is_none()
            && let Some((_, why)) = tables.ended.iter().find(|(ended, _)| *ended == id)
        {
            return Err(why.clone());
        }
        if matches!(entry, None | Some(Entry::Writing)) {
            tables.waiting.entry(id).or_default().insert(channel, bell.clone());
        }
        Ok(entry)
    }

    pub(super) fn stop_waiting(&self, id: PartitionId, channel: ChannelId) {
        let mut tables = self.0.lock();
        if tables.waiting.get_mut(&id).is_some_and(|waiting| waiting.remove(&channel).is_some() && waiting.is_empty()) {
            tables.waiting.remove(&id);
        }
    }

    pub(crate) fn flush_all(&self) {
        let pipelined =
            |entry: &Entry| if let Entry::Pipelined(partition) = entry { Some(partition.clone()) } else { None };
        let partitions: Vec<_> = self.0.lock().live.values().filter_map(pipelined).collect();
        partitions.iter().for_each(|partition| partition.flush());
    }

    fn update<T>(&self, id: PartitionId, change: impl FnOnce(&mut Tables) -> T) -> T {
        let mut tables = self.0.lock();
        let result = change(&mut tables);
        let waiting = tables.waiting.remove(&id);
        drop(tables);
        Doorbell::ring_all(waiting.into_iter().flatten().map(|(channel, bell)| (bell, channel)));
        result
    }
}
