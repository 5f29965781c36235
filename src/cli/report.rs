//! Rows of results, as a table for people or as JSON or CSV for programs.

use std::io::{self, ErrorKind, Write};

use anyhow::{Context, Result};
use serde::{Serialize, Serializer};

/// Between two columns of a table.
const GUTTER: &str = "  ";

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, clap::ValueEnum)]
pub enum Format {
    #[default]
    Table,
    Json,
    Csv,
}

#[derive(Debug, Clone, PartialEq, derive_more::From, Serialize)]
#[serde(untagged)]
pub enum Cell {
    #[from(String, &str)]
    Text(String),
    #[from(u64, u32)]
    Count(u64),
    /// A table shows this many decimals. JSON and CSV have them all.
    #[serde(serialize_with = "number_alone")]
    Number(f64, usize),
    Empty,
}

/// A cell, after its column's key in JSON and CSV and its heading in a table. A column without a
/// heading is left out of tables.
pub type Field = (&'static str, &'static str, Cell);

/// Lists the fields of a row: the key, the heading unless it is the same, and what makes the cell.
macro_rules! fields {
    ($($key:literal $($heading:literal)?: $value:expr,)*) => {
        vec![$(($key, [$($heading,)? $key][0], $crate::cli::report::Cell::from($value)),)*]
    };
}
pub(super) use fields;

/// Every row has the same columns, in the same order. Text stands on the left and numbers on the
/// right. Columns with nothing in them are left out.
pub fn table(rows: impl IntoIterator<Item = Vec<Field>>) -> String {
    let rows = Vec::from_iter(rows);
    let mut lines = vec![String::new(); rows.len() + 1];
    for (index, (_, heading, _)) in rows.first().into_iter().flatten().enumerate() {
        let cells = || rows.iter().filter_map(|row| Some(&row.get(index)?.2));
        if heading.is_empty() || cells().all(|cell| *cell == Cell::Empty) {
            continue;
        }
        let mut texts = vec![heading.to_string()];
        texts.extend(cells().map(Cell::shown));
        let widths = texts.iter().map(|text| text.chars().count());
        let width = widths.max().unwrap_or(0);
        let is_text = cells().any(|cell| matches!(cell, Cell::Text(_)));
        for (line, text) in lines.iter_mut().zip(texts) {
            *line += &match is_text {
                true => format!("{text:<width$}{GUTTER}"),
                false => format!("{text:>width$}{GUTTER}"),
            };
        }
    }
    let finish = |line: &String| format!("{}\n", line.trim_end());
    lines.iter().map(finish).collect()
}

fn csv(rows: &[Vec<Field>]) -> Result<String> {
    let mut writer = csv::Writer::from_writer(Vec::new());
    if let Some(first) = rows.first() {
        writer.write_record(first.iter().map(|(key, ..)| key))?;
    }
    for row in rows {
        writer.write_record(row.iter().map(|(.., cell)| cell.for_spreadsheet()))?;
    }
    Ok(String::from_utf8(writer.into_inner()?)?)
}

pub fn render(rows: impl IntoIterator<Item = Vec<Field>>, format: Format) -> Result<String> {
    let rows = rows.into_iter();
    match format {
        Format::Table => Ok(table(rows)),
        Format::Json => Ok(serde_json::to_string_pretty(&Vec::from_iter(rows.map(Object)))? + "\n"),
        Format::Csv => csv(&Vec::from_iter(rows)),
    }
}

/// Writes to standard output. A reader that has had enough, such as `head`, is no error.
pub fn print(text: &str) -> Result<()> {
    match io::stdout().lock().write_all(text.as_bytes()) {
        Err(error) if error.kind() == ErrorKind::BrokenPipe => Ok(()),
        result => result.context("cannot write the results"),
    }
}

/// A number and its decimals. The cell is empty unless there is a finite value.
impl<V: Into<Option<f64>>> From<(V, usize)> for Cell {
    fn from((value, decimals): (V, usize)) -> Self {
        let finite = value.into().filter(|value| value.is_finite());
        finite.map_or(Self::Empty, |value| Self::Number(value, decimals))
    }
}

impl<T: Into<Self>> From<Option<T>> for Cell {
    fn from(value: Option<T>) -> Self {
        value.map_or(Self::Empty, T::into)
    }
}

impl Cell {
    fn shown(&self) -> String {
        match self {
            // A control character could break the table, or drive the terminal.
            Self::Text(text) => text.replace(char::is_control, " "),
            Self::Count(count) => count.to_string(),
            Self::Number(value, decimals) => format!("{value:.decimals$}"),
            Self::Empty => "-".into(),
        }
    }

    fn for_spreadsheet(&self) -> String {
        match self {
            // The apostrophe keeps a spreadsheet from running the text as a formula.
            Self::Text(text) if text.trim_start().starts_with(['=', '+', '-', '@']) => {
                format!("'{text}")
            }
            Self::Text(text) => text.clone(),
            Self::Count(count) => count.to_string(),
            Self::Number(value, _) => value.to_string(),
            Self::Empty => String::new(),
        }
    }
}

fn number_alone<S: Serializer>(value: &f64, _: &usize, to: S) -> Result<S::Ok, S::Error> {
    to.serialize_f64(*value)
}

/// A row as a JSON object whose keys keep their order.
pub struct Object(pub Vec<Field>);

impl Serialize for Object {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map(self.0.iter().map(|(key, _, cell)| (key, cell)))
    }
}

/// Bytes as megabytes, or bits as megabits.
pub fn millions(count: u64) -> f64 {
    count as f64 / 1e6
}

#[cfg(test)]
#[path = "../../tests/unit/cli/report.rs"]
mod tests;
