use std::fs::File;
use std::io::Write;

use flate2::write::GzEncoder;

use super::{run, sorted, write_job};
use crate::support::{Exit, Running, Sandbox};

fn cat(sandbox: &Sandbox, path: &str, parallelism: u32) -> Exit {
    let read = format!("name: in, op: read, path: '{path}', parallelism: {parallelism}");
    run(sandbox, &[&read, "name: out, op: write, from: in, path: '-', parallelism: 1"])
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

#[test]
fn a_text_gives_the_same_lines_however_it_was_saved() {
    let text = "h\u{e9}llo w\u{f6}rld\n\n\ttabbed \nlast\n";
    let utf16 =
        |order: fn(u16) -> [u8; 2]| format!("\u{feff}{text}").encode_utf16().flat_map(order).collect::<Vec<u8>>();
    let variants = [
        text.replace('\n', "\r\n").into_bytes(),
        format!("\u{feff}{text}").into_bytes(),
        text.trim_end().into(),
        utf16(u16::to_le_bytes),
        utf16(u16::to_be_bytes),
        [gzip(&text.as_bytes()[..9]), gzip(&text.as_bytes()[9..])].concat(),
        gzip(&utf16(u16::to_le_bytes)),
    ];
    for (index, variant) in variants.iter().enumerate() {
        let sandbox = Sandbox::new();
        sandbox.write("in [1]*.txt", variant);
        assert_eq!(cat(&sandbox, "in [1]*.txt", 3).succeeded().stdout, text, "variant {index}");
    }
}

#[test]
fn bytes_that_are_not_text_pass_unchanged() {
    let sandbox = Sandbox::new();
    let bytes = b"caf\xe9 \x00\x80\na\rb\n";
    sandbox.write("in", bytes);
    assert_eq!(cat(&sandbox, "in", 2).succeeded().bytes, bytes);
}

#[test]
fn subtasks_share_a_large_file_with_each_line_read_once() {
    const BLOCK: usize = 4 << 20;
    // Lines end just before, on and just after the edge of a block, and one covers two whole blocks.
    let ends = [BLOCK - 1, BLOCK, BLOCK + 1, 2 * BLOCK + 1, 2 * BLOCK + 9, 5 * BLOCK + 7, 6 * BLOCK, 6 * BLOCK + 5];
    let mut text = Vec::new();
    for (end, letter) in ends.into_iter().zip(b'a'..) {
        text.resize(end - 1, letter);
        text.push(b'\n');
    }
    let outline =
        |text: &[u8]| sorted(text.split(|&byte| byte == b'\n').map(|line| (line.len(), line.first().copied())));
    let sandbox = Sandbox::new();
    sandbox.write("in", &text);
    for parallelism in [2, 3] {
        assert_eq!(outline(&cat(&sandbox, "in", parallelism).succeeded().bytes), outline(&text));
    }
}

#[test]
fn a_directory_or_glob_is_read_without_its_hidden_files() {
    let sandbox = Sandbox::new();
    for name in ["a.txt", "b.log", "deep/c.txt", ".hidden.txt", "_SUCCESS"] {
        sandbox.write(&format!("in/{name}"), name);
    }
    sandbox.write("in/empty.txt", "");
    let lines = |path| sorted(cat(&sandbox, path, 2).succeeded().stdout.lines().map(str::to_owned));
    assert_eq!(lines("in"), ["a.txt", "b.log", "deep/c.txt"]);
    assert_eq!(lines("in/**/*.txt"), ["a.txt", "deep/c.txt"]);
}

#[test]
fn an_input_that_cannot_be_read_is_named() {
    let sandbox = Sandbox::new();
    cat(&sandbox, "nowhere", 1).failed(2, &["job.yaml:3", "nowhere does not exist"]);
    cat(&sandbox, "*.csv", 1).failed(2, &["no file matches"]);
    nix::unistd::mkfifo(&sandbox.path("pipe"), nix::sys::stat::Mode::S_IRWXU).unwrap();
    cat(&sandbox, "pipe", 1).failed(2, &["use `-`"]);
    sandbox.write("in.zst", b"\x28\xb5\x2f\xfd....");
    cat(&sandbox, "in.zst", 1).failed(1, &["in.zst", "zstd"]);
    sandbox.write("wide.txt", b"a\0b\0\n\0");
    cat(&sandbox, "wide.txt", 1).failed(1, &["wide.txt", "UTF-16 without a byte-order mark"]);
    sandbox.write("cut.gz", &gzip(b"some\nlines\n")[..20]);
    cat(&sandbox, "cut.gz", 1).failed(1, &["cannot read", "cut.gz"]);
}

#[test]
fn standard_input_is_read_once_at_any_parallelism() {
    let sandbox = Sandbox::new();
    // Several times what the relay holds.
    let text: String = (0..40_000).map(|n| format!("{n:0100}\n")).collect();
    let input = File::open(sandbox.write("in", &text)).unwrap();
    write_job(
        &sandbox,
        &["name: in, op: read, path: '-', parallelism: 2", "name: out, op: write, from: in, path: '-'"],
    );
    let exit = Running::start(sandbox.penstock(&["run", "job.yaml"]).stdin(input)).wait().succeeded();
    assert!(exit.stdout == text, "{} bytes instead of {}", exit.stdout.len(), text.len());
}
