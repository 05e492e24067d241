use std::fs::File;
use std::io::Read;
use std::path::Path;

use anyhow::{Context, Result, anyhow, bail, ensure};
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};

/// The largest configuration or job file.
const MAX_FILE_BYTES: u64 = 4 << 20;

/// Reads a configuration or job file with [`decode`]. Errors name the file.
pub(crate) fn read_file(path: &Path) -> Result<String> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes))
        .with_context(|| format!("cannot read {}", path.display()))?;
    ensure!(bytes.len() as u64 <= MAX_FILE_BYTES, "{} is larger than the limit of 4 MiB", path.display());
    decode(&bytes).with_context(|| path.display().to_string())
}

/// Turns a file's bytes into text with `\n` line ends.
///
/// It takes UTF-8 and UTF-16, with or without a byte-order mark, and any code page inside `#` comments.
pub(crate) fn decode(bytes: &[u8]) -> Result<String> {
    let (encoding, mark_bytes) = Encoding::for_bom(bytes).unwrap_or(match bytes {
        [0, 1..=255, ..] => (UTF_16BE, 0),
        [1..=255, 0, ..] => (UTF_16LE, 0),
        _ => (UTF_8, 0),
    });
    let bytes = &bytes[mark_bytes..];
    let text = if encoding == UTF_8 {
        check_utf8_outside_comments(bytes)?;
        String::from_utf8_lossy(bytes)
    } else {
        let text = encoding.decode_without_bom_handling_and_without_replacement(bytes);
        text.ok_or_else(|| anyhow!("it starts as UTF-16 but does not go on so; save it as UTF-8"))?
    };
    ensure!(!text.contains('\0'), "it is not UTF-8 or UTF-16 text (it has NUL bytes); save it as UTF-8");
    Ok(text.replace("\r\n", "\n").replace('\r', "\n"))
}

fn check_utf8_outside_comments(bytes: &[u8]) -> Result<()> {
    for (number, line) in (1..).zip(bytes.split(|&byte| byte == b'\n')) {
        if let Err(error) = str::from_utf8(line)
            && !reaches_a_comment(&line[..error.valid_up_to()])
        {
            bail!("line {number} is not UTF-8; save the file as UTF-8");
        }
    }
    Ok(())
}

fn reaches_a_comment(line: &[u8]) -> bool {
    let (mut quote, mut previous) = (None, b' ');
    for &byte in line {
        match (quote, byte) {
            (None, b'#') if previous.is_ascii_whitespace() => return true,
            (None, b'"' | b'\'') if !previous.is_ascii_alphanumeric() => quote = Some(byte),
            (Some(open), _) if byte == open => quote = None,
            _ => {}
        }
        previous = byte;
    }
    false
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_usual_way_to_save_a_file_gives_the_same_text() {
        let utf16 = |text: &str, order: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(order).collect::<Vec<_>>();
        for saved in ["a: é\r\nb: 2\r\n", "\u{feff}a: é\nb: 2\n", "a: é\rb: 2\r"] {
            for bytes in [saved.into(), utf16(saved, u16::to_le_bytes), utf16(saved, u16::to_be_bytes)] {
                assert_eq!(decode(&bytes).unwrap(), "a: é\nb: 2\n");
            }
        }
    }

    #[test]
    fn a_code_page_is_accepted_in_comments_only() {
        assert!(decode(b"# Gr\xF6\xDFe\na: it's # caf\xE9\n").is_ok());
        for value in [&b"a: 1\nb: caf\xE9"[..], b"a: 1\nb: 'x # caf\xE9'"] {
            assert_eq!(decode(value).unwrap_err().to_string(), "line 2 is not UTF-8; save the file as UTF-8");
        }
        assert!(decode(b"\xFF\xFE\0\0a\0\0\0").unwrap_err().to_string().contains("NUL"));
    }
}
