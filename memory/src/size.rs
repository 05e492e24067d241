/// The text is not a size.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{text:?} is not a size: {why}")]
pub struct InvalidSize {
    text: String,
    why: &'static str,
}

/// Reads a size in bytes, such as `512m`, `4 gb`, `4GiB`, `4Gi` or `1.5g`.
///
/// Units are powers of 1024, in any case, and none means bytes. A fraction of a byte is dropped.
pub fn parse_size(text: &str) -> Result<u64, InvalidSize> {
    let invalid = |why| InvalidSize { text: text.chars().take(80).collect(), why };
    let trimmed = text.trim_matches(|c| c <= ' ');
    let (number, unit) =
        trimmed.split_at(trimmed.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(trimmed.len()));
    let shift = match unit.trim_matches(|c| c <= ' ').to_ascii_lowercase().as_str() {
        _ if number.is_empty() => return Err(invalid("write a number and a unit, such as 512m or 4g")),
        "" | "b" | "bytes" => 0,
        "k" | "kb" | "ki" | "kib" | "kibibytes" => 10,
        "m" | "mb" | "mi" | "mib" | "mebibytes" => 20,
        "g" | "gb" | "gi" | "gib" | "gibibytes" => 30,
        "t" | "tb" | "ti" | "tib" | "tebibytes" => 40,
        _ => return Err(invalid("the unit must be b, k, m, g or t, as in 512m or 4g")),
    };
    let (whole, decimals) = match number.split_once('.') {
        Some(_) if shift == 0 => return Err(invalid("a number with decimals needs a unit, as in 1.5g")),
        Some(parts) => parts,
        None => (number, "0"),
    };
    if whole.is_empty() || !(1..=18).contains(&decimals.len()) || decimals.contains('.') {
        return Err(invalid("write decimals as in 1.5g"));
    }
    let scaled = |digits: &str| digits.parse::<u64>().ok().map(|number| u128::from(number) << shift);
    let bytes =
        scaled(whole).zip(scaled(decimals)).map(|(whole, part)| whole + part / 10u128.pow(decimals.len() as u32));
    bytes.filter(|&bytes| bytes <= i64::MAX as u128).map(|bytes| bytes as u64).ok_or_else(|| invalid("it is too large"))
}

/// Writes a size for people, with at most two decimals: `512 MiB`, `1.25 GiB`, `100 B`.
pub fn format_size(bytes: u64) -> String {
    const UNITS: [&str; 5] = ["B", "KiB", "MiB", "GiB", "TiB"];
    let power = (bytes.max(1).ilog2() / 10).min(4);
    let number = format!("{:.2}", bytes as f64 / (1u64 << (10 * power)) as f64);
    format!("{} {}", number.trim_end_matches('0').trim_end_matches('.'), UNITS[power as usize])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn plain_spellings_beyond_flinks_are_read() {
        for (text, bytes) in [("4GiB", 4 << 30), ("4Gi", 4 << 30), ("1.5g", 3 << 29), ("0.001 k", 1)] {
            assert_eq!(parse_size(text), Ok(bytes));
        }
        for text in ["1.5", ".5g", "1.g", "1.2.3g", "1,5g", "8388607.999999999999999999999t"] {
            assert!(parse_size(text).is_err(), "{text}");
        }
    }

    #[test]
    fn sizes_are_written_short_and_can_be_read_back() {
        for (bytes, text) in
            [(0, "0 B"), (100, "100 B"), (10 << 20, "10 MiB"), (5 << 28, "1.25 GiB"), (1 << 50, "1024 TiB")]
        {
            assert_eq!(format_size(bytes), text);
            assert_eq!(parse_size(text), Ok(bytes));
        }
    }
}
