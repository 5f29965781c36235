//! Walks a file's values and gathers every problem, where serde would stop at the first.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::path::Path;

use config::{Map, Value, ValueKind};

use super::environment::{self, Variable, Variables};
use super::file::read_text;
use super::parameters::Parameters;
use super::problem::Problems;
use super::spelling::{advice, fold};
use super::syntax::Syntax;

/// A TOML or YAML file whose syntax is sound.
#[derive(Debug, Clone)]
pub struct Document {
    origin: String,
    root: Map<String, Value>,
    state: ReadState,
}

/// One table of a [`Document`]. Keys that nobody asks for are reported as unknown.
pub struct Section<'a> {
    /// Empty, or the table's name and a dot.
    prefix: String,
    /// By folded name: the key as it was typed, and its value.
    entries: BTreeMap<String, (String, ValueKind)>,
    asked: Vec<&'static str>,
    state: &'a mut ReadState,
}

/// What the sections of one document share.
#[derive(Debug, Clone, Default)]
struct ReadState {
    variables: Variables,
    /// Without them, a `$` is ordinary text.
    parameters: Option<Parameters>,
    in_file: Vec<String>,
    in_variables: Vec<String>,
}

/// What a value is called in a report.
enum Label {
    Key(String),
    Variable(String),
}

impl Document {
    pub fn open(path: &Path) -> Result<Self, Problems> {
        let origin = path.display().to_string();
        let text = read_text(path).map_err(|error| Problems::one(&origin, error.to_string()))?;
        Self::parse_as(Syntax::of(path), &origin, &text)
    }

    /// Takes TOML. `origin` names the text in error messages.
    pub fn parse(origin: &str, text: &str) -> Result<Self, Problems> {
        Self::parse_as(Syntax::Toml, origin, text)
    }

    pub(super) fn parse_as(syntax: Syntax, origin: &str, text: &str) -> Result<Self, Problems> {
        let root = syntax.parse(text);
        Ok(Self {
            origin: origin.to_owned(),
            root: root.map_err(|line| Problems::one(origin, line))?,
            state: ReadState::default(),
        })
    }

    /// Lets `variables` take the place of the file's values.
    pub(super) fn under(mut self, variables: Variables) -> Self {
        self.state.variables = variables;
        self
    }

    pub fn with(mut self, parameters: Parameters) -> Self {
        self.state.parameters = Some(parameters);
        self
    }

    /// Returns what `read` makes of the top table, unless anything in the file is wrong.
    pub fn read<T>(self, read: impl FnOnce(&mut Section<'_>) -> T) -> Result<T, Problems> {
        let mut state = self.state;
        let value = Section::walk(String::new(), self.root, &mut state, read);
        state.in_variables.extend(state.variables.unknown());
        state
            .in_file
            .extend(state.parameters.unwrap_or_default().unused());
        let origin = match (state.in_file.len(), state.in_variables.len()) {
            (0, 0) => return Ok(value),
            (_, 0) => self.origin,
            (0, _) => environment::ORIGIN.into(),
            _ => format!("{} with {}", self.origin, environment::ORIGIN),
        };
        let lines = [state.in_file, state.in_variables].concat();
        Err(Problems { origin, lines })
    }
}

impl Section<'_> {
    /// What `parse` makes of the text of `key`. `None` if it is absent or has been reported.
    pub fn get<T, E: Display>(
        &mut self,
        key: &'static str,
        parse: impl FnOnce(&str) -> Result<T, E>,
    ) -> Option<T> {
        let written = self.take(key);
        let (label, value) = match self.take_variable(key) {
            Some(Variable { name, text }) => (Label::Variable(name), text.into()),
            None => written.map(|(typed, value)| (Label::Key(typed), value))?,
        };
        self.convert(label, value, parse)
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
            || self.state.variables.has(&format!("{}{key}", self.prefix))
    }

    /// Whether the file has a table under `key`, which has not been read yet.
    pub fn has_table(&self, key: &str) -> bool {
        matches!(self.entries.get(&fold(key)), Some((_, ValueKind::Table(_))))
    }

    /// Takes an empty list under `key` for an absent one.
    pub fn allow_empty(&mut self, key: &str) {
        let key = fold(key);
        self.entries.retain(|name, (_, value)| match value {
            ValueKind::Nil => *name != key,
            ValueKind::Array(items) if items.is_empty() => *name != key,
            _ => true,
        });
    }

    /// Passes over `keys`, which another reading of the document sees to.
    pub fn skip(&mut self, keys: &[&'static str]) {
        for key in keys {
            self.take(key);
        }
    }

    /// What `parse` makes of each of the `most` or fewer values under `key`. A variable puts
    /// commas between them.
    pub fn list<T, E: Display>(
        &mut self,
        key: &'static str,
        most: usize,
        mut parse: impl FnMut(&str) -> Result<T, E>,
    ) -> Vec<T> {
        if let Some(Variable { name, text }) = self.take_variable(key) {
            self.take(key);
            let convert =
                |item: &str| self.convert(Label::Variable(name.clone()), item.into(), &mut parse);
            return text.splitn(most, ',').filter_map(convert).collect();
        }
        let items = self.items(key, most).into_iter();
        items
            .filter_map(|(name, item)| self.convert(Label::Key(name), item, &mut parse))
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
                values.push(Section::walk(prefix, table, self.state, &mut read));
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
        let line = format!("{}{key}: {problem}", self.prefix);
        self.state.in_file.push(line);
    }

    /// What `read` makes of the table under `key`. An absent table reads as an empty one.
    pub fn section<T>(&mut self, key: &'static str, read: impl FnOnce(&mut Section<'_>) -> T) -> T {
        let path = format!("{}{key}", self.prefix);
        let table = match self.take(key) {
            None | Some((_, ValueKind::Nil)) => Map::new(),
            Some((_, ValueKind::Table(table))) => table,
            Some((typed, other)) => {
                let found = describe(&other);
                let cure = format!("write [{path}] on a line, and its settings below it");
                self.report(&typed, format_args!("{found} is not a table; {cure}"));
                Map::new()
            }
        };
        Section::walk(path + ".", table, self.state, read)
    }

    /// Hands over each remaining key with its text, for a table whose keys only `take` knows.
    pub fn each<E: Display>(&mut self, mut take: impl FnMut(&str, &str) -> Result<(), E>) {
        for (key, (typed, value)) in std::mem::take(&mut self.entries) {
            self.convert(Label::Key(typed), value, |text| take(&key, text));
        }
        for (key, Variable { name, text }) in self.state.variables.take_below(&self.prefix) {
            self.convert(Label::Variable(name), text.into(), |text| take(&key, text));
        }
    }

    fn walk<T>(
        prefix: String,
        table: Map<String, Value>,
        state: &mut ReadState,
        read: impl FnOnce(&mut Section<'_>) -> T,
    ) -> T {
        let mut section = Section {
            prefix,
            entries: BTreeMap::new(),
            asked: Vec::new(),
            state,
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
            self.report(&typed, format!("has {count} entries; give 1 to {most}"));
            return Vec::new();
        }
        let name = |(item, number): (Value, usize)| (format!("{typed}[{number}]"), item.kind);
        items.into_iter().zip(1..).map(name).collect()
    }

    fn take(&mut self, key: &'static str) -> Option<(String, ValueKind)> {
        self.asked.push(key);
        self.entries.remove(&fold(key))
    }

    fn take_variable(&mut self, key: &str) -> Option<Variable> {
        self.state.variables.take(&format!("{}{key}", self.prefix))
    }

    fn convert<T, E: Display>(
        &mut self,
        label: Label,
        value: ValueKind,
        parse: impl FnOnce(&str) -> Result<T, E>,
    ) -> Option<T> {
        let parsed = match value {
            ValueKind::Table(_) | ValueKind::Array(_) => Err(format!(
                "{} cannot go here; give a single value",
                describe(&value)
            )),
            ValueKind::Nil => Err("has no value; give one, or remove the key".into()),
            single => match (single.to_string().trim(), &mut self.state.parameters) {
                (text, Some(parameters)) if text.starts_with('$') => parameters.parse(text, parse),
                (text, _) => parse(text).map_err(|error| error.to_string()),
            },
        };
        let report = |problem| match label {
            Label::Key(key) => self.report(&key, problem),
            Label::Variable(name) => self.state.in_variables.push(format!("{name}: {problem}")),
        };
        parsed.map_err(report).ok()
    }
}

fn describe(value: &ValueKind) -> String {
    match value {
        ValueKind::Table(_) => "a table".into(),
        ValueKind::Array(_) => "a list".into(),
        single => format!("{:?}", single.to_string()),
    }
}
