//! Reads several runs as one.

use anyhow::Result;

use super::{Cursor, Memory, Run, prefix};

/// Larger reads are no faster, and push each other out of the cache.
const READ_BYTES_MAX: usize = 128 << 10;

struct Source<'a> {
    cursor: Cursor,
    buffer: &'a mut [u8],
}

impl Source<'_> {
    #[inline]
    fn entry(&self) -> (&[u8], u64) {
        self.cursor.entry(self.buffer)
    }

    /// Gives the next entry's prefix.
    #[inline]
    fn advance(&mut self) -> Result<Option<u64>> {
        Ok(self.cursor.advance(self.buffer)?.then(|| prefix(self.entry().0)))
    }
}

/// A source's current prefix, and its index.
type Head = (u64, usize);

/// Visits the entries of all the runs in byte order.
pub(super) fn merge(runs: Vec<Run>, memory: &Memory, mut visit: impl FnMut(&[u8], u64) -> Result<()>) -> Result<()> {
    let needed: usize = runs.iter().map(Run::buffer_bytes).sum();
    let extra = (memory.available().saturating_sub(needed) / runs.len().max(1)).min(READ_BYTES_MAX);
    let mut pages = memory.essential(needed + extra * runs.len())?;
    let mut rest = &mut pages[..];
    let (mut sources, mut heap) = (Vec::new(), Vec::new());
    for run in runs {
        let buffer;
        (buffer, rest) = rest.split_at_mut(run.buffer_bytes() + extra);
        let mut source = Source { cursor: Cursor::new(run), buffer };
        heap.extend(source.advance()?.map(|prefix| (prefix, sources.len())));
        sources.push(source);
    }
    heap.sort_by_key(|&(_, index)| sources[index].entry().0);

    while let Some(&(_, least)) = heap.first() {
        let (bytes, value) = sources[least].entry();
        visit(bytes, value)?;
        match sources[least].advance()? {
            Some(prefix) => heap[0].0 = prefix,
            None => drop(heap.swap_remove(0)),
        }
        sift_down(&mut heap, &sources);
    }
    Ok(())
}

/// The standard heap cannot be used, since the order lies in buffers that change under it.
#[inline]
fn sift_down(heap: &mut [Head], sources: &[Source<'_>]) {
    let precedes =
        |a: Head, b: Head| if a.0 == b.0 { sources[a.1].entry().0 < sources[b.1].entry().0 } else { a.0 < b.0 };
    let (mut parent, mut child) = (0, 1);
    while child < heap.len() {
        if child + 1 < heap.len() {
            child += usize::from(precedes(heap[child + 1], heap[child]));
        }
        if !precedes(heap[child], heap[parent]) {
            break;
        }
        heap.swap(parent, child);
        (parent, child) = (child, 2 * child + 1);
    }
}
