use std::fs::File;
use std::io::{self, BufRead, BufReader, ErrorKind, Read, Seek, SeekFrom};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, anyhow, bail, ensure};

use super::{GroupIndex, HEADER_LENGTH, MAGIC, Owner, SectionEntry, VERSION, item_checksum};
use crate::api::{KeyedFile, Restore, StateItem};
use crate::operator::{Permanent, Restored};

/// A verified part of a state file.
pub(crate) struct Section {
    pub(crate) group: u32,
    path: Arc<Path>,
    entry: SectionEntry,
}

impl Section {
    pub(crate) fn owner(&self) -> &Owner {
        &self.entry.owner
    }

    pub(crate) fn open(&self) -> Result<impl BufRead + use<>> {
        let open = || read_section(File::open(&self.path)?, &self.entry);
        open().with_context(|| format!("cannot read the snapshot {}", self.path.display()))
    }
}

fn read_section<F: Read + Seek>(mut file: F, entry: &SectionEntry) -> io::Result<impl BufRead + use<F>> {
    file.seek(SeekFrom::Start(entry.offset))?;
    Ok(BufReader::with_capacity(entry.length.min(64 << 10) as usize, file.take(entry.length)))
}

/// All that one task restores. It is verified whole before any operator sees a byte of it.
pub(crate) struct StoredState {
    checkpoint: u64,
    items: Vec<(String, Vec<u8>)>,
    sections: Vec<Section>,
}

impl StoredState {
    pub(crate) fn load(restore: &Restore, key_groups: u32, own_groups: Range<u32>) -> Result<Self> {
        let unusable = |what: String, error: anyhow::Error| {
            let what = format!("checkpoint {} cannot be restored: {what}", restore.checkpoint);
            // Running out of descriptors, say, tells nothing about the snapshot.
            let passing = |error: &io::Error| !matches!(error.kind(), ErrorKind::NotFound | ErrorKind::UnexpectedEof);
            if error.downcast_ref().is_some_and(passing) {
                return error.context(what);
            }
            Permanent::error(format!("{what}: {error:#}; put back an intact copy, or start the job anew"))
        };
        let mut state = Self { checkpoint: restore.checkpoint, items: Vec::new(), sections: Vec::new() };
        for item in &restore.items {
            let data = open_item(item).map_err(|error| unusable(format!("the state of `{}`", item.stage), error))?;
            state.items.push((item.stage.clone(), data));
        }
        for file in &restore.keyed {
            let sections = load_file(file, key_groups, &own_groups);
            state.sections.extend(sections.map_err(|error| unusable(file.path.display().to_string(), error))?);
        }
        Ok(state)
    }

    pub(crate) fn take_stage(&mut self, stage: &str) -> Restored {
        let owner = Owner::Stage(stage.to_owned());
        Restored {
            checkpoint: self.checkpoint,
            items: self.items.extract_if(.., |(name, _)| name == stage).map(|(_, data)| data).collect(),
            sections: self.sections.extract_if(.., |section| *section.owner() == owner).collect(),
        }
    }

    /// What no stage has taken.
    pub(crate) fn into_sections(self) -> Vec<Section> {
        self.sections
    }
}

fn check_version(version: u32) -> Result<()> {
    ensure!(version == u32::from(VERSION), "it has format {version}, and this Penstock reads format {VERSION}");
    Ok(())
}

fn open_item(item: &StateItem) -> Result<Vec<u8>> {
    let bytes = hex::decode(&item.data).context("it is not hex")?;
    let Some(([version, checksum @ ..], data)) = bytes.split_first_chunk::<5>() else { bail!("it is cut short") };
    check_version((*version).into())?;
    ensure!(*checksum == item_checksum(&item.stage, data), "its checksum is wrong");
    Ok(data.to_vec())
}

fn load_file(keyed: &KeyedFile, key_groups: u32, own_groups: &Range<u32>) -> Result<Vec<Section>> {
    let file = File::open(&keyed.path)?;
    let size = file.metadata()?.len();
    ensure!(size == keyed.size, "it has {size} bytes instead of {}", keyed.size);
    let mut header = [0; HEADER_LENGTH];
    file.read_exact_at(&mut header, 0)?;
    let version = header.strip_prefix(MAGIC).ok_or_else(|| anyhow!("it is no Penstock state file"))?;
    check_version(u32::from_be_bytes(version.try_into()?))?;

    let path: Arc<Path> = keyed.path.as_path().into();
    let mut sections = Vec::new();
    let groups = (keyed.first_group..=u32::MAX).zip(&keyed.offsets);
    for (group, &offset) in groups.filter(|(group, _)| own_groups.contains(group)) {
        let index = read_index(&file, offset, size).with_context(|| format!("the index of key group {group}"))?;
        ensure!(path.ends_with(&index.file) && index.group == group, "it belongs to another task or checkpoint");
        ensure!(index.key_groups == key_groups, "it has {} key groups, and the job has {key_groups}", index.key_groups);
        for entry in index.sections {
            ensure!(checksum(&file, &entry)? == entry.crc, "the checksum of key group {group} is wrong");
            sections.push(Section { group, path: path.clone(), entry });
        }
    }
    Ok(sections)
}

fn read_index(file: &File, offset: u64, size: u64) -> Result<GroupIndex> {
    ensure!(offset < size, "it lies past the end of the file");
    let mut head = [[0; 4]; 2];
    file.read_exact_at(head.as_flattened_mut(), offset)?;
    let [length, crc] = head.map(u32::from_be_bytes);
    ensure!(u64::from(length) <= size - offset, "it runs past the end of the file");
    let mut index = vec![0; length as usize];
    file.read_exact_at(&mut index, offset + 8)?;
    ensure!(crc32fast::hash(&index) == crc, "its checksum is wrong");
    Ok(serde_json::from_slice(&index)?)
}

fn checksum(file: &File, entry: &SectionEntry) -> io::Result<u32> {
    let mut section = read_section(file, entry)?;
    let mut crc = crc32fast::Hasher::new();
    loop {
        let bytes = section.fill_buf()?;
        let length = bytes.len();
        if length == 0 {
            return Ok(crc.finalize());
        }
        crc.update(bytes);
        section.consume(length);
    }
}
