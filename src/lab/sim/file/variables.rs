//! Values that a variant or a sweep gives, and that a key takes up by saying `"$name"`.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::fmt::Display;

use crate::config::{Section, fold};

#[derive(Debug, Clone, Default)]
pub struct Variables(BTreeMap<String, Variable>);

#[derive(Debug, Clone)]
struct Variable {
    text: String,
    /// The key that defined it.
    origin: String,
    used: Cell<bool>,
}

/// A table whose values may be variables.
pub struct Table<'a, 'b> {
    pub section: &'a mut Section<'b>,
    pub variables: &'a Variables,
}

impl Variables {
    pub fn define(&mut self, name: &str, text: &str, origin: String) {
        let variable = Variable {
            text: text.to_owned(),
            origin,
            used: Cell::new(false),
        };
        self.0.insert(fold(name.trim_start_matches('$')), variable);
    }

    /// What `parse` makes of `text`, or of the variable that it names.
    pub fn parse<T, E: Display>(
        &self,
        text: &str,
        parse: impl FnOnce(&str) -> Result<T, E>,
    ) -> Result<T, String> {
        let Some(name) = text.strip_prefix('$') else {
            return parse(text).map_err(|error| error.to_string());
        };
        let variable = self.0.get(&fold(name)).ok_or_else(|| {
            format!("{text:?} has no value; give it one in [sweep] or in every [[variant]]")
        })?;
        variable.used.set(true);
        parse(&variable.text).map_err(|error| format!("{error} (from {text})"))
    }

    /// A variable that nothing uses would give rows that differ only in their label.
    pub fn report_unused(&self, top: &mut Section<'_>) {
        for (name, variable) in self.0.iter().filter(|(_, each)| !each.used.get()) {
            let cure = format!("write \"${name}\" as the value of the key that it is for");
            top.report(&variable.origin, format_args!("is never used; {cure}"));
        }
    }
}

impl Table<'_, '_> {
    pub fn get<T, E: Display>(
        &mut self,
        key: &'static str,
        parse: impl FnOnce(&str) -> Result<T, E>,
    ) -> Option<T> {
        let variables = self.variables;
        self.section.get(key, |text| variables.parse(text, parse))
    }

    pub fn update<T, E: Display>(
        &mut self,
        key: &'static str,
        setting: &mut T,
        parse: impl FnOnce(&str) -> Result<T, E>,
    ) {
        let variables = self.variables;
        self.section
            .update(key, setting, |text| variables.parse(text, parse));
    }

    pub fn tables<T>(
        &mut self,
        key: &'static str,
        most: usize,
        mut read: impl FnMut(&mut Table<'_, '_>) -> T,
    ) -> Vec<T> {
        let variables = self.variables;
        self.section
            .tables(key, most, |section| read(&mut Table { section, variables }))
    }
}
