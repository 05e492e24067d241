use std::fs::{self, File};
use std::io::{self, BufWriter, Write};
use std::ops::Range;
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};

use super::{GroupIndex, MAGIC, Owner, SectionEntry, VERSION, item_checksum};
use crate::api::{KeyedFile, StateItem};

/// Collects one task's state for one checkpoint. A task that writes no section gets no file, and a
/// file that is not finished is removed.
pub(crate) struct StateWriter {
    checkpoint: u64,
    path: PathBuf,
    key_groups: u32,
    own_groups: Range<u32>,
    items: Vec<StateItem>,
    file: Option<BufWriter<Summing>>,
    sections: Vec<(u32, SectionEntry)>,
}

/// Sums below the buffer, where the writes are large.
struct Summing {
    file: File,
    position: u64,
    crc: crc32fast::Hasher,
}

impl Write for Summing {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let written = self.file.write(bytes)?;
        self.crc.update(&bytes[..written]);
        self.position += written as u64;
        Ok(written)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl StateWriter {
    pub(crate) fn new(checkpoint: u64, directory: PathBuf, key_groups: u32, own_groups: Range<u32>) -> Self {
        let path = directory.join(format!("state-{}-{:016x}", own_groups.start, fastrand::u64(..)));
        Self { checkpoint, path, key_groups, own_groups, items: Vec::new(), file: None, sections: Vec::new() }
    }

    pub(crate) fn checkpoint(&self) -> u64 {
        self.checkpoint
    }

    pub(crate) fn first_group(&self) -> u32 {
        self.own_groups.start
    }

    pub(crate) fn add_item(&mut self, stage: &str, data: &[u8]) {
        let data = hex::encode([&[VERSION][..], &item_checksum(stage, data), data].concat());
        self.items.push(StateItem { stage: stage.to_owned(), data });
    }

    pub(crate) fn section(&mut self, group: u32, owner: Owner) -> Result<impl Write + '_> {
        ensure!(
            self.own_groups.contains(&group),
            "key group {group} is not among this subtask's, {:?}",
            self.own_groups
        );
        let mut file = match self.file.take() {
            Some(file) => file,
            None => self.create().with_context(|| self.cannot_write())?,
        };
        let ended = self.end_section(&mut file);
        self.sections.push((group, SectionEntry { owner, offset: file.get_ref().position, length: 0, crc: 0 }));
        let ended = ended.with_context(|| self.cannot_write());
        let file = self.file.insert(file);
        ended.map(|()| file)
    }

    /// Syncs the file and its name.
    pub(crate) fn finish(mut self) -> Result<(Vec<StateItem>, Option<KeyedFile>)> {
        let keyed = self.file.take().map(|file| self.write_indexes(file)).transpose();
        let keyed = keyed.with_context(|| self.cannot_write())?;
        self.sections.clear();
        Ok((std::mem::take(&mut self.items), keyed))
    }

    fn create(&self) -> io::Result<BufWriter<Summing>> {
        let create =
            || self.path.parent().map_or(Ok(()), fs::create_dir_all).and_then(|()| File::create_new(&self.path));
        // The coordinator may delete the directory between the two steps, but it does so only once.
        let file = Summing { file: create().or_else(|_| create())?, position: 0, crc: crc32fast::Hasher::new() };
        let mut file = BufWriter::with_capacity(64 << 10, file);
        file.write_all(&[&MAGIC[..], &u32::from(VERSION).to_be_bytes()].concat())?;
        Ok(file)
    }

    fn end_section(&mut self, file: &mut BufWriter<Summing>) -> io::Result<()> {
        file.flush()?;
        let file = file.get_mut();
        let crc = std::mem::take(&mut file.crc).finalize();
        if let Some((_, section)) = self.sections.last_mut() {
            section.length = file.position - section.offset;
            section.crc = crc;
        }
        Ok(())
    }

    fn write_indexes(&mut self, mut file: BufWriter<Summing>) -> io::Result<KeyedFile> {
        self.end_section(&mut file)?;
        let name = self.path.file_name().unwrap_or_default().to_string_lossy();
        let mut by_group: Vec<Vec<&SectionEntry>> = self.own_groups.clone().map(|_| Vec::new()).collect();
        for (group, section) in &self.sections {
            by_group[(group - self.own_groups.start) as usize].push(section);
        }
        let mut size = file.get_ref().position;
        let mut offsets = Vec::new();
        for (group, sections) in self.own_groups.clone().zip(by_group) {
            let sections = sections.into_iter().cloned().collect();
            let index = GroupIndex { file: name.to_string(), key_groups: self.key_groups, group, sections };
            let index = serde_json::to_vec(&index)?;
            file.write_all(&u32::try_from(index.len()).map_err(io::Error::other)?.to_be_bytes())?;
            file.write_all(&crc32fast::hash(&index).to_be_bytes())?;
            file.write_all(&index)?;
            offsets.push(size);
            size += 8 + index.len() as u64;
        }
        file.flush()?;
        file.get_ref().file.sync_data()?;
        self.path.parent().map_or(Ok(()), |directory| File::open(directory)?.sync_all())?;
        Ok(KeyedFile { path: self.path.clone(), size, first_group: self.own_groups.start, offsets })
    }

    fn cannot_write(&self) -> String {
        format!("cannot write the snapshot {}", self.path.display())
    }
}

impl Drop for StateWriter {
    fn drop(&mut self) {
        if !self.sections.is_empty() {
            // The checkpoint's directory goes with its coordinator's next pruning in any case.
            let _ = fs::remove_file(&self.path);
        }
    }
}
