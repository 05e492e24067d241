//! The word count that anyone would write first: one thread and the standard hash map. Usage: `plain_count FILE`.

use std::collections::HashMap;
use std::fs::File;
use std::io::{self, BufRead, BufReader, BufWriter, Write};

fn main() -> io::Result<()> {
    let path = std::env::args_os().nth(1).ok_or_else(|| io::Error::other("usage: plain_count FILE"))?;
    let mut input = BufReader::with_capacity(1 << 16, File::open(path)?);
    let mut counts = HashMap::<Vec<u8>, u64>::new();
    let mut line = Vec::new();
    while input.read_until(b'\n', &mut line)? > 0 {
        for word in line.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty()) {
            match counts.get_mut(word) {
                Some(count) => *count += 1,
                None => drop(counts.insert(word.to_vec(), 1)),
            }
        }
        line.clear();
    }
    let mut output = BufWriter::new(io::stdout().lock());
    for (word, count) in counts {
        output.write_all(&word)?;
        writeln!(output, "\t{count}")?;
    }
    output.flush()
}
