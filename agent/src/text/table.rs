//! Columns of text.

use std::fmt;

pub(crate) struct Table {
    is_right_aligned: Vec<bool>,
    rows: Vec<Vec<String>>,
}

impl Table {
    /// A heading that starts with `>` aligns its column to the right.
    pub(crate) fn new(headings: &[&str]) -> Self {
        Self {
            is_right_aligned: headings.iter().map(|heading| heading.starts_with('>')).collect(),
            rows: vec![headings.iter().map(|heading| heading.trim_start_matches('>').to_owned()).collect()],
        }
    }

    pub(crate) fn row(&mut self, cells: impl IntoIterator<Item = String>) {
        self.rows.push(cells.into_iter().collect());
    }
}

impl fmt::Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let width = |column: usize| self.rows.iter().filter_map(|row| Some(row.get(column)?.chars().count())).max();
        let widths: Vec<usize> = (0..self.is_right_aligned.len()).map(|column| width(column).unwrap_or(0)).collect();
        self.rows.iter().try_for_each(|row| {
            let pad = |((cell, &width), &right): ((&String, &usize), &bool)| {
                if right { format!("  {cell:>width$}") } else { format!("  {cell:<width$}") }
            };
            writeln!(
                f,
                "{}",
                row.iter().zip(&widths).zip(&self.is_right_aligned).map(pad).collect::<String>().trim_end()
            )
        })
    }
}
