//! Walks a file's values and gathers every problem, where serde would stop at the first.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::path::Path;

use config::{FileFormat, Format, Map, Value, ValueKind};

use super::file::read_text;
use super::problem::Problems;
use super::suggest::{advice, fold};

/// A TOML file whose syntax is sound.
#[derive(Debug, Clone)]
pub struct Document {
    origin: String,
    root: Map<String, Value>,
}

/// One table of a [`Document`]. Keys that nobody asks for are reported as unknown.
pub struct Section<'a> {
    /// Empty, or the table's name and a dot.
    prefix: String,
    /// By folded name: the key as it was typed, and its value.
    entries: BTreeMap<String, (String, ValueKind)>,
    asked: Vec<&'static str>,
    problems: &'a mut Vec<String>,
}

impl Document {
    pub fn open(path: &Path) -> Result<Self, Problems> {
        let origin = path.display().to_string();
        let text = read_text(path).map_err(|error| Problems::one(&origin, error.to_string()))?;
        Self::parse(&origin, &text)
    }

    /// `origin` names the text in error messages.
    pub fn parse(origin: &str, text: &str) -> Result<Self, Problems> {
        match FileFormat::Toml.parse(None, text) {
            Ok(root) => Ok(Self {
                origin: origin.to_owned(),
                root,
            }),
            Err(error) => Err(Problems::one(origin, on_one_line(&error.to_string()))),
        }
    }

    /// Returns what `read` makes of the top table, unless anything in the file is wrong.
    pub fn read<T>(self, read: impl FnOnce(&mut Section<'_>) -> T) -> Result<T, Problems> {
        let mut lines = Vec::new();
        let value = Section::walk(String::new(), self.root, &mut lines, read);
        if lines.is_empty() {
            return Ok(value);
        }
        Err(Problems {
            origin: self.origin,
            lines,
        })
    }
}

impl Section<'_> {
    /// What `parse` makes of the text of `key`. `None` if it is absent or has been reported.
    pub fn get<T, E: Display>(
        &mut self,
        key: &'static str,
        parse: impl FnOnce(&str) -> Result<T, E>,
    ) -> Option<T> {
        let (typed, value) = self.take(key)?;
        self.convert(&typed, value, parse)
    }

    /// Like [`get`](Self::get), and leaves `setting` alone unless the key has a good value.
    pub fn update<T, E: Display>(
        &mut self,
        key: &'static str,
        setting: &mut T,
        parse: impl FnOnce(&str) -> Result<T, E>,
    ) {
        if let Some(value) = self.get(key, parse) {
            *setting = value;
        }
    }

    /// Reports `key` if it is absent.
    pub fn require(&mut self, key: &str, cure: &str) {
        if !self.has(key) {
            self.report(key, format_args!("is missing; {cure}"));
        }
    }

    /// Whether `key` is there, and has not been read yet.
    pub fn has(&self, key: &str) -> bool {
        self.entries.contains_key(&fold(key))
    }

    /// Passes over `keys`, which another reading of the document sees to.
    pub fn skip(&mut self, keys: &[&'static str]) {
        for key in keys {
            self.take(key);
        }
    }

    /// What `parse` makes of each of the `most` or fewer values under `key`.
    pub fn list<T, E: Display>(
        &mut self,
        key: &'static str,
        most: usize,
        mut parse: impl FnMut(&str) -> Result<T, E>,
    ) -> Vec<T> {
        let items = self.items(key, most).into_iter();
        items
            .filter_map(|(name, item)| self.convert(&name, item, &mut parse))
            .collect()
    }

    /// What `read` makes of each of the `most` or fewer tables under `[[key]]`.
    pub fn tables<T>(
        &mut self,
        key: &'static str,
        most: usize,
        mut read: impl FnMut(&mut Section<'_>) -> T,
    ) -> Vec<T> {
        let mut values = Vec::new();
        for (name, item) in self.items(key, most) {
            if let ValueKind::Table(table) = item {
                let prefix = format!("{}{name}.", self.prefix);
                values.push(Section::walk(prefix, table, self.problems, &mut read));
            } else {
                let cure = format!("write [[{key}]] on a line, and its settings below it");
                let found = describe(&item);
                self.report(&name, format_args!("{found} is not a table; {cure}"));
            }
        }
        values
    }

    /// What stands before this table's keys in a report.
    pub fn prefix(&self) -> &str {
        &self.prefix
    }

    pub fn report(&mut self, key: &str, problem: impl Display) {
        self.problems
            .push(format!("{}{key}: {problem}", self.prefix));
    }

    /// What `read` makes of the table under `key`. An absent table reads as an empty one.
    pub fn section<T>(&mut self, key: &'static str, read: impl FnOnce(&mut Section<'_>) -> T) -> T {
        let path = format!("{}{key}", self.prefix);
        let table = match self.take(key) {
            None => Map::new(),
            Some((_, ValueKind::Table(table))) => table,
            Some((typed, other)) => {
                let found = describe(&other);
                let cure = format!("write [{path}] on a line, and its settings below it");
                self.report(&typed, format_args!("{found} is not a table; {cure}"));
                Map::new()
            }
        };
        Section::walk(path + ".", table, self.problems, read)
    }

    /// Hands over each remaining key with its text, for a table whose keys only `take` knows.
    pub fn each<E: Display>(&mut self, mut take: impl FnMut(&str, &str) -> Result<(), E>) {
        for (key, (typed, value)) in std::mem::take(&mut self.entries) {
            self.convert(&typed, value, |text| take(&key, text));
        }
    }

    fn walk<T>(
        prefix: String,
        table: Map<String, Value>,
        problems: &mut Vec<String>,
        read: impl FnOnce(&mut Section<'_>) -> T,
    ) -> T {
        let mut section = Section {
            prefix,
            entries: BTreeMap::new(),
            asked: Vec::new(),
            problems,
        };
        // Sorted, so that the report is the same on every run.
        for (typed, value) in BTreeMap::from_iter(table) {
            let entry = (typed.clone(), value.kind);
            if let Some((other, _)) = section.entries.insert(fold(&typed), entry) {
                section.report(&typed, format_args!("is also given as {other:?}; keep one"));
            }
        }
        let value = read(&mut section);
        for (typed, _) in std::mem::take(&mut section.entries).into_values() {
            let advice = advice(&typed, &section.asked);
            section.report(&typed, format_args!("unknown key; {advice}"));
        }
        value
    }

    /// Each item of a list, after its name, which counts from 1. A single value is a list of one.
    fn items(&mut self, key: &'static str, most: usize) -> Vec<(String, ValueKind)> {
        let (typed, items) = match self.take(key) {
            None => return Vec::new(),
            Some((typed, ValueKind::Array(items))) => (typed, items),
            Some(single) => return vec![single],
        };
        if !(1..=most).contains(&items.len()) {
            let count = items.len();
            self.report(
                &typed,
                format_args!("has {count} entries; give 1 to {most}"),
            );
            return Vec::new();
        }
        let name = |(item, number): (Value, usize)| (format!("{typed}[{number}]"), item.kind);
        items.into_iter().zip(1..).map(name).collect()
    }

    fn take(&mut self, key: &'static str) -> Option<(String, ValueKind)> {
        self.asked.push(key);
        self.entries.remove(&fold(key))
    }

    fn convert<T, E: Display>(
        &mut self,
        key: &str,
        value: ValueKind,
        parse: impl FnOnce(&str) -> Result<T, E>,
    ) -> Option<T> {
        let parsed = match value {
            ValueKind::Table(_) | ValueKind::Array(_) => Err(format!(
                "{} cannot go here; give a single value",
                describe(&value)
            )),
            single => parse(single.to_string().trim()).map_err(|error| error.to_string()),
        };
        parsed.map_err(|problem| self.report(key, problem)).ok()
    }
}

fn describe(value: &ValueKind) -> String {
    match value {
        ValueKind::Table(_) => "a table".into(),
        ValueKind::Array(_) => "a list".into(),
        single => format!("{:?}", single.to_string()),
    }
}

/// The parser draws a position, the offending line under a ruler, and the cause.
fn on_one_line(report: &str) -> String {
    let lines: Vec<&str> = report.lines().collect();
    match lines[..] {
        [position, _, source, _, ref cause @ ..] => {
            let source = source.split_once('|').map_or(source, |(_, text)| text);
            format!("{position}, in `{}`: {}", source.trim(), cause.join("; "))
        }
        _ => lines.join("; "),
    }
}
