//! Text for and from people: reading files as they were saved, quoting words safely, and laying out tables.

mod encoding;
mod table;
pub(crate) mod yaml;

#[cfg(test)]
pub(crate) use encoding::decode;
pub(crate) use encoding::read_file;
pub(crate) use table::Table;

/// The candidate that `word` most likely is a slip for, if any is near enough. Case does not count.
pub(crate) fn closest<'a>(word: &str, candidates: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let word = word.to_lowercase();
    let allowed = if word.len() <= 4 { 1 } else { 2 };
    let near = candidates.into_iter().filter(|candidate| candidate.len().abs_diff(word.len()) <= allowed);
    let scored = near.map(|candidate| (strsim::osa_distance(&word, &candidate.to_lowercase()), candidate));
    scored.filter(|&(distance, _)| distance <= allowed).min_by_key(|&(distance, _)| distance).map(|(_, found)| found)
}

/// Escapes control characters and those that reorder text, so that it can neither forge a line nor drive a terminal.
pub(crate) fn printable(text: &str) -> String {
    let mut shown = String::with_capacity(text.len());
    for character in text.chars() {
        if character.is_control() || matches!(character, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}') {
            shown.extend(character.escape_default());
        } else {
            shown.push(character);
        }
    }
    shown
}

/// `1 slot`, `2 slots`.
pub(crate) fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_near_miss_gets_a_suggestion() {
        let known = ["parallelism", "path", "rate"];
        assert_eq!(
            ["paralelism", "PATH", "ptah", "size"].map(|word| closest(word, known)),
            [Some("parallelism"), Some("path"), Some("path"), None]
        );
    }

    #[test]
    fn control_characters_are_shown_and_letters_are_kept() {
        assert_eq!(printable("é\n\x1b[2J\u{202e}"), r"é\n\u{1b}[2J\u{202e}");
    }
}
