//! Finding a host's cards.

mod run;

use std::path::Path;
use std::process::Command;
use std::time::Duration;

use self::run::run;
use crate::{Card, Error, GPU};

/// Far above any host, and it keeps a wrong script from causing a lock file for each word it prints.
const CARDS_MAX: usize = 4096;

/// All of the host's NVIDIA cards, from the `nvidia-smi` on the `PATH`.
pub fn nvidia_smi(limit: Duration) -> Result<Vec<Card>, Error> {
    let query = ["--query-gpu=index,uuid,pci.bus_id,memory.total,name", "--format=csv,noheader"];
    let printed = run(Command::new("nvidia-smi").args(query), limit)?;
    parse_table(&printed.stdout).map_err(|problem| printed.error(&problem))
}

/// Runs `SCRIPT AMOUNT ARGS` as Flink does, and gives the `amount` or more cards that it names.
///
/// The first line of its output holds their indices, between commas. Beyond Flink's protocol, a later
/// line of the form `INDEX KEY=VALUE` gives a card a property.
pub fn script(kind: &str, path: &Path, amount: usize, args: Option<&str>, limit: Duration) -> Result<Vec<Card>, Error> {
    // Flink passes unset arguments as this word, so scripts may count on it.
    let args = args.unwrap_or("null").split_whitespace();
    let printed = run(Command::new(path).arg(amount.to_string()).args(args), limit)?;
    match parse_list(kind, &printed.stdout) {
        cards if cards.len() < amount => Err(printed.error(&format!("named {} of {amount} devices", cards.len()))),
        cards if cards.len() > CARDS_MAX => Err(printed.error(&format!("named more than {CARDS_MAX} devices"))),
        cards => Ok(cards),
    }
}

/// The cards that a value of `CUDA_VISIBLE_DEVICES` names, in its order.
///
/// An entry is an index or the start of one card's UUID. As in CUDA, the first entry that names no
/// card ends the list, so `-1` hides all.
pub fn visible(cards: &[Card], setting: &str) -> Vec<Card> {
    let mut chosen = Vec::new();
    for entry in setting.split(',').map(str::trim) {
        let by_uuid =
            |card: &Card| entry.starts_with("GPU-") && card.uuid.as_ref().is_some_and(|u| u.starts_with(entry));
        let mut named = cards.iter().filter(|card| card.index == entry || by_uuid(card));
        let (Some(card), None) = (named.next(), named.next()) else { break };
        if !chosen.contains(card) {
            chosen.push(card.clone());
        }
    }
    chosen
}

fn parse_table(text: &str) -> Result<Vec<Card>, String> {
    let mut cards: Vec<Card> = Vec::new();
    // It prints warnings, such as that of a corrupted infoROM, among the rows.
    for row in text.lines().filter(|row| !row.trim().is_empty() && !row.starts_with("WARNING")) {
        // The name comes last, since it may hold a comma.
        let mut fields = row.splitn(5, ',').map(str::trim);
        let index = fields.next().filter(|index| index.parse::<u32>().is_ok());
        let mut card = Card::new(GPU, index.ok_or("printed something other than a list of GPUs")?);
        for (name, value) in ["uuid", "pci.bus_id", "memory.total", "name"].into_iter().zip(fields) {
            // What a card cannot report reads `[N/A]`, `[Not Supported]` or the like.
            if !value.is_empty() && !value.starts_with('[') && value != "N/A" {
                card.properties.insert(name.into(), value.into());
            }
        }
        card.uuid = card.properties.get("uuid").cloned();
        if cards.iter().any(|other| other.index == card.index || other.key() == card.key()) {
            return Err(format!("listed GPU {} twice", card.index));
        }
        cards.push(card);
    }
    // CUDA can be told to count along the bus. If nvidia-smi does not, only a UUID means the same to both.
    let bus_ids: Vec<_> =
        cards.iter().map(|card| card.properties.get("pci.bus_id").map(|id| id.to_uppercase())).collect();
    if !bus_ids.is_sorted() || cards.iter().enumerate().any(|(place, card)| card.index != place.to_string()) {
        for card in &mut cards {
            card.cuda_id = card.uuid.as_ref().unwrap_or(&card.index).clone();
        }
    }
    Ok(cards)
}

fn parse_list(kind: &str, text: &str) -> Vec<Card> {
    let mut lines = text.lines();
    let mut cards: Vec<Card> = Vec::new();
    for index in lines.next().unwrap_or_default().split(',').map(str::trim) {
        if !index.is_empty() && cards.len() <= CARDS_MAX && cards.iter().all(|card| card.index != index) {
            cards.push(Card::new(kind, index));
        }
    }
    for line in lines {
        if let Some((index, property)) = line.trim().split_once(' ')
            && let Some((name, value)) = property.split_once('=')
            && let Some(card) = cards.iter_mut().find(|card| card.index == index)
        {
            card.properties.insert(name.trim().into(), value.trim().into());
        }
    }
    cards
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::mutations;

    const TABLE: &str = "0, GPU-aa11, 00000000:07:00.0, 40960 MiB, NVIDIA A100, rev. 2\n\
        1, GPU-ab22, 00000000:0F:00.0, [N/A], Tesla T4\n\
        WARNING: infoROM is corrupted at gpu 0000:0F:00.0\n";

    fn indices(cards: &[Card]) -> Vec<&str> {
        cards.iter().map(|card| card.index.as_str()).collect()
    }

    #[test]
    fn the_table_gives_identity_and_properties() {
        let cards = parse_table(TABLE).unwrap();
        assert_eq!(indices(&cards), ["0", "1"]);
        assert_eq!((cards[1].uuid.as_deref(), cards[1].cuda_id.as_str()), (Some("GPU-ab22"), "1"));
        assert_eq!(cards[0].properties["name"], "NVIDIA A100, rev. 2");
        assert!(!cards[1].properties.contains_key("memory.total"));
        assert!(parse_table("No devices were found\n").is_err());
        assert!(parse_table("0, GPU-a\n1, GPU-a\n").is_err());
    }

    #[test]
    fn cards_that_are_not_numbered_along_the_bus_go_by_uuid() {
        for table in [TABLE.replace(":07:", ":B7:"), TABLE.replace("1, GPU", "2, GPU")] {
            assert_eq!(parse_table(&table).unwrap()[1].cuda_id, "GPU-ab22");
        }
    }

    #[test]
    fn visibility_follows_cudas_rules() {
        let cards = parse_table(TABLE).unwrap();
        for (setting, expected) in [
            ("1,0", &["1", "0"][..]),
            ("", &[]),
            ("-1,0", &[]),
            ("0,7,1", &["0"]),
            ("GPU-ab, 1", &["1"]),
            ("GPU-a", &[]),
        ] {
            assert_eq!(indices(&visible(&cards, setting)), expected, "{setting}");
        }
    }

    #[test]
    fn only_the_first_line_of_a_script_names_cards() {
        let cards = parse_list("ssd", " a, b,,a\r\nc,d\nb path = /dev/nvme1n1\n");
        assert_eq!(indices(&cards), ["a", "b"]);
        assert_eq!(cards[1].properties["path"], "/dev/nvme1n1");
    }

    #[test]
    fn damaged_output_never_gives_a_card_twice_or_a_key_that_is_a_path() {
        for bytes in mutations(TABLE.as_bytes()) {
            let text = String::from_utf8_lossy(&bytes);
            for cards in [parse_table(&text).unwrap_or_default(), parse_list("x", &text)] {
                let keys: std::collections::HashSet<_> = cards.iter().map(Card::key).collect();
                assert_eq!(keys.len(), cards.len());
                assert!(keys.iter().all(|key| !key.contains(['/', '.', '\0'])));
            }
        }
    }
}
