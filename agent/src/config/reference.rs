use super::keys::SECTIONS;
use super::spellings::{ALIASES, AliasKind};

/// The manual's page of all keys, in Markdown.
pub(crate) fn reference() -> String {
    let mut page = "# Configuration reference\n\nThis page is generated from the table of keys in the code. \
                    [Configuration](configuration.md) explains the files and the types.\n"
        .to_owned();
    for (title, keys) in SECTIONS {
        page += &format!("\n## {title}\n\n| Key | Type | Default | Meaning |\n|---|---|---|---|\n");
        for key in *keys {
            let default = key.default.map(|text| format!("`{text}`")).unwrap_or_default();
            page += &format!("| `{}` | {} | {default} | {} |\n", key.name, key.syntax, key.meaning);
        }
    }
    page += "\n## Older keys\n\nEach counts only if its current key is not set.\n\n| Older key | Current key | Note |\n|---|---|---|\n";
    for alias in ALIASES {
        let note = match alias.kind {
            AliasKind::Flinks => "As in Flink 2.3",
            AliasKind::Older => "Flink 2.3 ignores it",
            AliasKind::Megabytes => "A bare number is MiB. Flink 2.3 ignores it",
            AliasKind::Spread => "`true` is `SLOTS`. Flink 2.3 ignores it",
        };
        page += &format!("| `{}` | `{}` | {note} |\n", alias.name, alias.key.name);
    }
    page
}
