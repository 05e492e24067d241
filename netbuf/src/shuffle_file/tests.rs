use std::fs;
use std::ops::RangeInclusive;
use std::path::Path;

use tempfile::TempDir;

use super::*;
use crate::wire::{DataType, compression};

const SEGMENT_BYTES: usize = 4096;
const VERSION_1: &[u8] = include_bytes!("../../golden/shuffle-file-v1");

type Buffer = (DataType, Vec<u8>);

fn read_all(file: &ShuffleFile, range: RangeInclusive<u32>) -> Result<Vec<Buffer>> {
    let mut reader = file.reader(range)?;
    let (mut segment, mut buffers) = ([0; SEGMENT_BYTES], Vec::new());
    while let Some(stored) = reader.read_plain(&mut segment)? {
        buffers.push((stored.data_type, segment[..stored.len].to_vec()));
    }
    Ok(buffers)
}

fn open_copy(directory: &Path, bytes: &[u8]) -> Result<ShuffleFile> {
    let path = directory.join("copy");
    fs::write(&path, bytes).unwrap();
    ShuffleFile::open(ScratchFile { file: File::open(&path).unwrap(), directory: directory.into() })
}

/// Three subpartitions in two regions. The second subpartition is empty.
fn write_sample(directory: &Path) -> ShuffleFile {
    let mut writer = ShuffleWriter::create(directory, 3).unwrap();
    writer.write_region([(2, DataType::Data, &b"last"[..]), (0, DataType::Data, &[7; 500])]).unwrap();
    writer.write_region([(0, DataType::Data, &b"more"[..]), (0, DataType::EndOfPartition, &[0; 4])]).unwrap();
    writer.finish().unwrap()
}

fn sample_buffers() -> Vec<Buffer> {
    let data = |bytes: &[u8]| (DataType::Data, bytes.to_vec());
    vec![data(&[7; 500]), data(b"more"), (DataType::EndOfPartition, vec![0; 4]), data(b"last")]
}

#[test]
fn any_range_reads_back_in_order_again_and_again() {
    let directory = TempDir::new().unwrap();
    let mut random = fastrand::Rng::with_seed(3);
    for _ in 0..20 {
        let subpartitions = random.u32(1..12);
        let mut writer = ShuffleWriter::create(directory.path(), subpartitions).unwrap();
        let mut expected = vec![Vec::new(); subpartitions as usize];
        for _ in 0..random.usize(..6) {
            let mut region = Vec::new();
            for _ in 0..random.usize(..30) {
                let (subpartition, highest) = (random.u32(..subpartitions), random.u8(..));
                let data_type = if random.u8(..5) == 0 { DataType::Event } else { DataType::Data };
                let bytes: Vec<u8> = (0..random.usize(..=SEGMENT_BYTES)).map(|_| random.u8(..=highest / 64)).collect();
                expected[subpartition as usize].push((data_type, bytes.clone()));
                region.push((subpartition, data_type, bytes));
            }
            writer
                .write_region(region.iter().map(|(index, data_type, bytes)| (*index, *data_type, &bytes[..])))
                .unwrap();
        }
        let file = writer.finish().unwrap();
        for _ in 0..4 {
            let first = random.u32(..subpartitions);
            let last = random.u32(first..subpartitions);
            assert_eq!(read_all(&file, first..=last).unwrap(), expected[first as usize..=last as usize].concat());
        }
    }
}

#[test]
fn buffers_come_as_they_go_on_the_wire_with_the_backlog_counting_down() {
    let directory = TempDir::new().unwrap();
    let mut reader = write_sample(directory.path()).reader(0..=2).unwrap();
    let (mut segment, mut plain) = ([0; SEGMENT_BYTES], [0; SEGMENT_BYTES]);
    assert_eq!((reader.backlog(), reader.peek().unwrap()), (3, Some(DataType::Data)));
    let stored = reader.read(&mut segment).unwrap().unwrap();
    assert!(stored.compressed && stored.len < 50, "{stored:?}");
    assert_eq!(compression::decompress(&segment[..stored.len], &mut plain), Ok(500));

    assert!(matches!(reader.read(&mut [0; 3]), Err(ShuffleFileError::BufferTooLarge { size: 4, room: 3 })));
    let stored = reader.read(&mut segment).unwrap();
    assert_eq!(stored, Some(super::reader::Stored { data_type: DataType::Data, compressed: false, len: 4 }));
    assert_eq!((reader.backlog(), reader.peek().unwrap()), (1, Some(DataType::EndOfPartition)));
}

#[test]
fn the_file_has_no_name_and_goes_with_its_last_user() {
    let directory = TempDir::new().unwrap();
    let reader = write_sample(directory.path()).reader(0..=0).unwrap();
    let unfinished = ShuffleWriter::create(directory.path(), 1).unwrap();
    assert_eq!((open_files(directory.path()), fs::read_dir(directory.path()).unwrap().count()), (2, 0));
    drop((reader, unfinished));
    assert_eq!(open_files(directory.path()), 0);
}

#[test]
fn a_range_beyond_the_subpartitions_is_refused() {
    let directory = TempDir::new().unwrap();
    let error = write_sample(directory.path()).reader(1..=3).unwrap_err();
    assert_eq!(error.to_string(), "subpartitions 1 to 3 were asked of a result that has 3");
}

#[test]
fn a_full_disk_is_named_and_the_result_can_never_be_finished() {
    let directory = TempDir::new().unwrap();
    let file = File::options().write(true).open("/dev/full").unwrap();
    let mut writer = ShuffleWriter::start(ScratchFile { file, directory: directory.path().into() }, 1).unwrap();
    let error = writer.write_region([(0, DataType::Event, &[0; SEGMENT_BYTES][..]); 100]).unwrap_err();
    assert!(error.to_string().starts_with("no space left for a shuffle file"), "{error}");
    assert!(matches!(writer.finish(), Err(ShuffleFileError::Damaged { .. })));
}

#[test]
fn version_1_opens_and_another_version_is_refused() {
    let directory = TempDir::new().unwrap();
    assert_eq!(read_all(&open_copy(directory.path(), VERSION_1).unwrap(), 0..=2).unwrap(), sample_buffers());
    let mut newer = VERSION_1.to_vec();
    newer[11] = 2;
    assert!(matches!(open_copy(directory.path(), &newer), Err(ShuffleFileError::Version { found: 2, .. })));
}

#[test]
fn every_flipped_bit_and_every_cut_is_noticed() {
    let directory = TempDir::new().unwrap();
    let read = |bytes: &[u8]| read_all(&open_copy(directory.path(), bytes)?, 0..=2);
    for position in 0..VERSION_1.len() {
        assert!(read(&VERSION_1[..position]).is_err(), "cut at {position}");
        for bit in 0..8 {
            let mut flipped = VERSION_1.to_vec();
            flipped[position] ^= 1 << bit;
            assert!(read(&flipped).is_err(), "bit {bit} of byte {position}");
        }
    }
}

#[test]
fn a_mutated_file_is_refused() {
    let directory = TempDir::new().unwrap();
    let mut random = fastrand::Rng::with_seed(7);
    for _ in 0..std::env::var("PENSTOCK_SEEDS").map_or(1_000, |count| count.parse().unwrap()) {
        let mut bytes = VERSION_1.to_vec();
        for _ in 0..random.usize(1..=4) {
            bytes[random.usize(..VERSION_1.len())] = random.u8(..);
        }
        let read = open_copy(directory.path(), &bytes).and_then(|file| read_all(&file, 0..=2));
        assert_eq!(read.is_ok(), bytes == VERSION_1);
    }
}
