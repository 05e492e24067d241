use std::io::Write;
use std::path::Path;

use super::format::{BufferHead, MAGIC, Run, Trailer, VERSION};
use super::{Result, ScratchFile, ShuffleFile, ShuffleFileError, io_error};
use crate::wire::{DataType, compression};

/// Output is gathered into writes of about this size.
const WRITE_BYTES: usize = 128 << 10;

/// Writes a shuffle file, a region at a time.
#[derive(Debug)]
pub(crate) struct ShuffleWriter {
    output: Output,
    /// Where each region's runs start.
    regions: Vec<u64>,
    /// For each subpartition.
    data_buffers: Vec<u64>,
    compressed: Vec<u8>,
    /// A region was left half written, so the result can never be whole.
    broken: bool,
}

#[derive(Debug)]
struct Output {
    file: ScratchFile,
    pending: Vec<u8>,
    /// Where the next byte goes.
    offset: u64,
}

impl ShuffleWriter {
    pub(crate) fn create(directory: &Path, subpartitions: u32) -> Result<Self> {
        let file = tempfile::tempfile_in(directory).map_err(|error| io_error("create", directory.into(), error))?;
        Self::start(ScratchFile { file, directory: directory.into() }, subpartitions)
    }

    pub(super) fn start(file: ScratchFile, subpartitions: u32) -> Result<Self> {
        let mut output = Output { file, pending: Vec::new(), offset: 0 };
        output.put(&MAGIC)?;
        output.put(&VERSION.to_be_bytes())?;
        let data_buffers = vec![0; subpartitions as usize];
        Ok(Self { output, regions: Vec::new(), data_buffers, compressed: Vec::new(), broken: false })
    }

    /// Appends buffers, each with its subpartition. Those of one subpartition keep their order.
    ///
    /// A record may span buffers and regions. Larger regions make for longer reads and a smaller index.
    pub(crate) fn write_region<'a>(
        &mut self,
        buffers: impl IntoIterator<Item = (u32, DataType, &'a [u8])>,
    ) -> Result<()> {
        self.check_whole()?;
        let mut buffers: Vec<_> = buffers.into_iter().collect();
        buffers.sort_by_key(|&(subpartition, ..)| subpartition);
        let count = self.data_buffers.len() as u32;
        match buffers.last() {
            None => return Ok(()),
            Some(&(last, ..)) if last >= count => {
                return Err(ShuffleFileError::NoSuchSubpartition { first: last, last, count });
            }
            Some(_) => {}
        }

        self.broken = true;
        let mut runs = vec![(0, 0); count as usize];
        for run in buffers.chunk_by(|a, b| a.0 == b.0) {
            runs[run[0].0 as usize] = (self.output.offset, run.len() as u32);
            for &(subpartition, data_type, bytes) in run {
                self.data_buffers[subpartition as usize] += u64::from(data_type.is_data());
                self.write_buffer(data_type, bytes)?;
            }
        }
        self.regions.push(self.output.offset);
        for run in runs {
            self.output.put(&Run::of_numbers(self.output.offset, run, &[]).0)?;
        }
        self.broken = false;
        Ok(())
    }

    fn write_buffer(&mut self, data_type: DataType, bytes: &[u8]) -> Result<()> {
        // Flink does not expect an event to be compressed.
        let compressed = data_type.is_data().then(|| compression::compress(bytes, &mut self.compressed)).flatten();
        let payload = compressed.unwrap_or(bytes);
        self.output.put(&BufferHead::of_buffer(self.output.offset, data_type, compressed.is_some(), payload).0)?;
        self.output.put(payload)
    }

    /// Ends the file, and opens it for reading.
    pub(crate) fn finish(mut self) -> Result<ShuffleFile> {
        self.check_whole()?;
        let summary: Vec<u8> = self.regions.iter().chain(&self.data_buffers).flat_map(|n| n.to_be_bytes()).collect();
        let counts = (self.regions.len() as u64, self.data_buffers.len() as u32);
        self.output.put(&summary)?;
        self.output.put(&Trailer::of_numbers(self.output.offset, counts, &summary).0)?;
        self.output.flush()?;
        ShuffleFile::open(self.output.file)
    }

    fn check_whole(&self) -> Result<()> {
        if self.broken { Err(self.output.file.damaged("an earlier write failed")) } else { Ok(()) }
    }
}

impl Output {
    fn put(&mut self, bytes: &[u8]) -> Result<()> {
        self.offset += bytes.len() as u64;
        self.pending.extend_from_slice(bytes);
        if self.pending.len() >= WRITE_BYTES { self.flush() } else { Ok(()) }
    }

    fn flush(&mut self) -> Result<()> {
        let written = self.file.file.write_all(&self.pending);
        self.pending.clear();
        written.map_err(|error| io_error("write", self.file.directory.clone(), error))
    }
}
