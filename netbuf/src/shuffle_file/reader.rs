use std::cell::RefCell;
use std::ops::RangeInclusive;
use std::sync::Arc;

use super::format::{BufferHead, HEADER_BYTES, MAGIC, Run, Sealed, Trailer, VERSION};
use super::{Result, ScratchFile, ShuffleFileError, io_error};
use crate::wire::{DataType, compression};

thread_local! {
    /// Holds one compressed buffer. It belongs to the thread because a task may have thousands of readers.
    static COMPRESSED: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) };
}

/// A finished shuffle file, which any number of readers may read at once.
#[derive(Debug, Clone)]
pub(crate) struct ShuffleFile(Arc<Contents>);

#[derive(Debug)]
struct Contents {
    file: ScratchFile,
    /// Where each region's runs start.
    regions: Vec<u64>,
    /// For each subpartition.
    data_buffers: Vec<u64>,
}

/// Describes a buffer that has been read.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Stored {
    pub(crate) data_type: DataType,
    pub(crate) compressed: bool,
    pub(crate) len: usize,
}

/// Reads a range of subpartitions, each to its end before the next, so that records stay in one piece.
#[derive(Debug)]
pub(crate) struct ShuffleReader {
    contents: Arc<Contents>,
    subpartition: u32,
    last_subpartition: u32,
    /// The region to look at when the current run ends.
    next_region: usize,
    left_in_run: u32,
    /// Of the next buffer, while the run has one.
    offset: u64,
    head: Option<(BufferHead, DataType)>,
    backlog: u64,
}

impl ShuffleFile {
    pub(super) fn open(file: ScratchFile) -> Result<Self> {
        if file.read_array(0)? != MAGIC {
            return Err(file.damaged("it does not start as a shuffle file does"));
        }
        let found = u32::from_be_bytes(file.read_array(MAGIC.len() as u64)?);
        if found != VERSION {
            return Err(ShuffleFileError::Version { directory: file.directory.clone(), found });
        }
        let length = file.file.metadata().map_err(|error| io_error("read", file.directory.clone(), error))?.len();
        let trailer_offset = length.saturating_sub(Trailer::BYTES);
        let trailer: Trailer = Sealed(file.read_array(trailer_offset)?);
        let (regions, subpartitions) = trailer.numbers();
        let summary_bytes = regions.saturating_add(subpartitions.into()).saturating_mul(8);
        if summary_bytes.saturating_add(HEADER_BYTES) > trailer_offset {
            return Err(file.damaged("it is cut short"));
        }
        let mut summary = vec![0; summary_bytes as usize];
        file.read_at(trailer_offset - summary_bytes, &mut summary)?;
        if !trailer.is_intact(trailer_offset, &summary) {
            return Err(file.damaged("its summary fails its checksum"));
        }
        let mut numbers = summary.as_chunks().0.iter().copied().map(u64::from_be_bytes);
        let regions = numbers.by_ref().take(regions as usize).collect();
        Ok(Self(Arc::new(Contents { file, regions, data_buffers: numbers.collect() })))
    }

    /// A reader at the start of `subpartitions`. It touches the disk only when it is used.
    pub(crate) fn reader(&self, subpartitions: RangeInclusive<u32>) -> Result<ShuffleReader> {
        let (first, last) = subpartitions.into_inner();
        let Some(data_buffers @ [_, ..]) = self.0.data_buffers.get(first as usize..=last as usize) else {
            return Err(ShuffleFileError::NoSuchSubpartition { first, last, count: self.0.data_buffers.len() as u32 });
        };
        Ok(ShuffleReader {
            contents: self.0.clone(),
            subpartition: first,
            last_subpartition: last,
            next_region: 0,
            left_in_run: 0,
            offset: 0,
            head: None,
            backlog: data_buffers.iter().sum(),
        })
    }
}

impl ShuffleReader {
    /// How many data buffers are left, up to what a frame can say.
    pub(crate) fn backlog(&self) -> u32 {
        self.backlog.min(i32::MAX as u64) as u32
    }

    /// The type of the next buffer, or `None` at the end.
    pub(crate) fn peek(&mut self) -> Result<Option<DataType>> {
        Ok(self.next_head()?.map(|(_, data_type)| data_type))
    }

    /// Puts the next buffer at the start of `out` as it goes on the wire, which may be compressed.
    pub(crate) fn read(&mut self, out: &mut [u8]) -> Result<Option<Stored>> {
        let Some((head, data_type)) = self.next_head()? else { return Ok(None) };
        let (len, room) = (head.payload_bytes(), out.len());
        let payload = out.get_mut(..len).ok_or(ShuffleFileError::BufferTooLarge { size: len, room })?;
        let file = &self.contents.file;
        file.read_at(self.offset + BufferHead::BYTES, payload)?;
        if !head.is_intact(self.offset, payload) {
            return Err(file.damaged("a buffer fails its checksum"));
        }
        self.offset += BufferHead::BYTES + len as u64;
        self.left_in_run -= 1;
        self.head = None;
        self.backlog = self.backlog.saturating_sub(data_type.is_data().into());
        Ok(Some(Stored { data_type, compressed: head.is_compressed(), len }))
    }

    /// Puts the next buffer at the start of `out` as it was written.
    pub(crate) fn read_plain(&mut self, out: &mut [u8]) -> Result<Option<Stored>> {
        if !self.next_head()?.is_some_and(|(head, _)| head.is_compressed()) {
            return self.read(out);
        }
        COMPRESSED.with_borrow_mut(|compressed| {
            compressed.resize(out.len(), 0);
            let Some(stored) = self.read(compressed)? else { return Ok(None) };
            match compression::decompress(&compressed[..stored.len], out) {
                Ok(len) => Ok(Some(Stored { compressed: false, len, ..stored })),
                Err(_) => Err(self.contents.file.damaged("a buffer does not decompress into a segment")),
            }
        })
    }

    fn next_head(&mut self) -> Result<Option<(BufferHead, DataType)>> {
        if self.head.is_none() && self.find_run()? {
            let file = &self.contents.file;
            let head: BufferHead = Sealed(file.read_array(self.offset)?);
            self.head = Some((head, head.data_type().ok_or_else(|| file.damaged("a buffer has an unknown type"))?));
        }
        Ok(self.head)
    }

    /// Moves on to a run that has buffers left, if there is one.
    fn find_run(&mut self) -> Result<bool> {
        let Contents { file, regions, .. } = &*self.contents;
        while self.left_in_run == 0 {
            if let Some(runs_offset) = regions.get(self.next_region) {
                let offset = runs_offset + u64::from(self.subpartition) * Run::BYTES;
                let run: Run = Sealed(file.read_array(offset)?);
                if !run.is_intact(offset, &[]) {
                    return Err(file.damaged("its index fails its checksum"));
                }
                (self.offset, self.left_in_run) = run.numbers();
                self.next_region += 1;
            } else if self.subpartition < self.last_subpartition {
                (self.subpartition, self.next_region) = (self.subpartition + 1, 0);
            } else {
                return Ok(false);
            }
        }
        Ok(true)
    }
}
