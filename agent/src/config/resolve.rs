//! Turns what was written into settings under the table's names: aliases are folded in, values are checked, and
//! whatever looks like a mistake gets a warning.

use std::collections::BTreeMap;

use anyhow::{Result, bail};
use penstock_memory::parse_size;

use super::source::{Entry, Sources};
use super::spellings::{ALIASES, Alias, AliasKind, FLINKS_OWN, KNOWN_IN_FULL, REMOVED, is_older_size};
use super::{keys, values};
use crate::text::closest;

pub(super) type Settings = BTreeMap<String, Entry>;

pub(super) fn resolve(Sources { mut entries, mut warnings }: Sources) -> Result<(Settings, Vec<String>)> {
    fold_single_weights(&mut entries, &mut warnings);
    fold_prometheus_reporter(&mut entries);
    let aliased: Vec<_> = ALIASES.iter().filter_map(|alias| Some((alias, entries.remove(alias.name)?))).collect();
    let (mut settings, unknown): (Settings, Settings) =
        entries.into_iter().partition(|(key, _)| keys::all().any(|known| known.matches(key)));
    for (alias, entry) in aliased {
        warnings.extend(fold_alias(&mut settings, alias, entry));
    }
    warnings.extend(unknown.values().filter_map(|entry| warn_of_unknown(entry, &settings)));
    if settings.contains_key(keys::MANAGED_SIZE.name()) {
        // Flink does not even parse it then.
        settings.remove(keys::MANAGED_FRACTION.name());
    }

    let problems: Vec<_> = settings
        .iter()
        .filter_map(|(name, entry)| {
            let error = (keys::all().find(|known| known.matches(name))?.check)(&entry.text).err()?;
            Some(format!("{}: {} cannot be {:?}: {error:#}", entry.origin, entry.key, entry.shown_text()))
        })
        .collect();
    if !problems.is_empty() {
        bail!("{}", problems.join("\n"));
    }
    warnings.extend(warn_of_weights(&settings));
    Ok((settings, warnings))
}

/// `consumer-weights.NAME` keys make up the map, unless it is set whole.
fn fold_single_weights(entries: &mut Settings, warnings: &mut Vec<String>) {
    let name = keys::CONSUMER_WEIGHTS.name();
    let prefix = format!("{name}.");
    let singles: Vec<_> = entries.extract_if(.., |key, _| key.starts_with(&prefix)).map(|(_, entry)| entry).collect();
    let Some(first) = singles.first() else { return };
    if let Some(whole) = entries.get(name) {
        return warnings.push(ignored_for(first, whole));
    }
    let map: serde_json::Value =
        singles.iter().map(|entry| (&entry.key[prefix.len()..], entry.text.as_str())).collect();
    entries
        .insert(name.to_owned(), Entry { key: name.to_owned(), text: map.to_string(), origin: first.origin.clone() });
}

/// Flink finds its Prometheus reporter by class, under any name.
fn fold_prometheus_reporter(entries: &mut Settings) {
    let port = entries.values().find_map(|entry| {
        let reporter = entry.key.strip_suffix(".factory.class").filter(|key| key.starts_with("metrics.reporter."))?;
        let default = || Entry { text: "9249".to_owned(), ..entry.clone() };
        let is_prometheus = entry.text.ends_with(".PrometheusReporterFactory");
        is_prometheus.then(|| entries.get(&format!("{reporter}.port")).cloned().unwrap_or_else(default))
    });
    if let Some(port) = port {
        entries.entry(keys::PROM_PORT.name().to_owned()).or_insert(port);
    }
}

fn fold_alias(settings: &mut Settings, alias: &Alias, mut entry: Entry) -> Option<String> {
    let name = alias.key.name;
    match alias.kind {
        AliasKind::Megabytes if entry.text.bytes().all(|byte| byte.is_ascii_digit()) => entry.text.push('m'),
        AliasKind::Spread if let Ok(spread) = values::boolean(&entry.text) => {
            entry.text = if spread { "SLOTS" } else { "NONE" }.to_owned();
        }
        _ => {}
    }
    if let Some(winner) = settings.get(name) {
        match (parse_size(&winner.text), parse_size(&entry.text)) {
            (Ok(one), Ok(other)) if is_older_size(&winner.key) => entry.text = (one + other).to_string(),
            // These are defaults that Flink's REST endpoint shares, so having both is no mistake.
            _ if alias.name.starts_with("security.") => return None,
            _ => return Some(ignored_for(&entry, winner)),
        }
    }
    let warning = (alias.kind != AliasKind::Flinks).then(|| {
        let Entry { origin, key, text } = &entry;
        format!("{origin}: {key} is an older key, which Flink 2.3 ignores; it is used here as `{name}: {text}`; write that instead")
    });
    settings.insert(name.to_owned(), entry);
    warning
}

fn ignored_for(loser: &Entry, winner: &Entry) -> String {
    let used = format!("`{}: {}` ({})", winner.key, winner.shown_text(), winner.origin);
    format!("{}: {} is ignored, and {used} is used; remove one of them", loser.origin, loser.key)
}

/// Keys for other parts of Flink pass quietly.
fn warn_of_unknown(Entry { key, origin, .. }: &Entry, settings: &Settings) -> Option<String> {
    if FLINKS_OWN.contains(&key.as_str()) {
        return None;
    }
    let resource = key.split('.').nth(1).unwrap_or_default();
    let mut candidates: Vec<_> = keys::all().map(|known| (known.name.replace("<name>", resource), known)).collect();
    candidates.extend(ALIASES.iter().map(|alias| (alias.name.to_owned(), alias.key)));

    let (why, name, known) = if let Some(&(_, known)) = REMOVED.iter().find(|(removed, _)| removed == key) {
        ("was removed from Flink", known.name, known)
    } else if let Some(near) = closest(key, candidates.iter().map(|(name, _)| name.as_str())) {
        let why = if near.eq_ignore_ascii_case(key) { "has the wrong case" } else { "is not a known key" };
        (why, near, candidates.iter().find(|(name, _)| name == near)?.1)
    } else {
        let ours = KNOWN_IN_FULL.iter().any(|prefix| key.starts_with(prefix));
        return ours
            .then(|| format!("{origin}: {key} is not a known key, and is ignored; see the configuration reference"));
    };
    let used = match (settings.get(name), known.default) {
        (Some(entry), _) => format!("{} from {} is used", entry.shown_text(), entry.origin),
        (None, Some(default)) => format!("its default, {default}, is used"),
        (None, None) => "it is not set".to_owned(),
    };
    Some(format!("{origin}: {key} {why}, and is ignored; did you mean {name}? ({used})"))
}

fn warn_of_weights(settings: &Settings) -> Vec<String> {
    let Some(Entry { key, text, origin }) = settings.get(keys::CONSUMER_WEIGHTS.name()) else { return Vec::new() };
    let warning = |name: String| match name.as_str() {
        "DATAPROC" => Some(format!(
            "{origin}: DATAPROC in {key}, which Flink 2.3 ignores, is used for OPERATOR and STATE_BACKEND; write those instead"
        )),
        name if values::WEIGHT_NAMES.contains(&name) => None,
        name => Some(format!("{origin}: {name} in {key} is ignored; the uses are OPERATOR, STATE_BACKEND and PYTHON")),
    };
    values::map(text).unwrap_or_default().into_keys().filter_map(warning).collect()
}
