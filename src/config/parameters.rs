//! Values that a scenario's variant or sweep gives, and that a key takes up by saying `"$name"`.

use std::collections::BTreeMap;
use std::fmt::Display;

use super::spelling::fold;

#[derive(Debug, Clone, Default)]
pub struct Parameters(BTreeMap<String, Parameter>);

#[derive(Debug, Clone)]
struct Parameter {
    text: String,
    /// The key that defined it, until another key uses it.
    unused: Option<String>,
}

impl Parameters {
    pub fn define(&mut self, name: &str, text: &str, origin: String) {
        let (text, unused) = (text.to_owned(), Some(origin));
        self.0.insert(
            fold(name.trim_start_matches('$')),
            Parameter { text, unused },
        );
    }

    /// What `parse` makes of the parameter that `text` names.
    pub(super) fn parse<T, E: Display>(
        &mut self,
        text: &str,
        parse: impl FnOnce(&str) -> Result<T, E>,
    ) -> Result<T, String> {
        let parameter = self.0.get_mut(&fold(&text[1..])).ok_or_else(|| {
            format!("{text:?} has no value; give it one in [sweep] or in every [[variant]]")
        })?;
        parameter.unused = None;
        parse(&parameter.text).map_err(|error| format!("{error} (from {text})"))
    }

    /// A line for each that nothing uses. It would give rows that differ only in their label.
    pub(super) fn unused(self) -> impl Iterator<Item = String> {
        self.0.into_iter().filter_map(|(name, parameter)| {
            let cure = format!("write \"${name}\" as the value of the key that it is for");
            Some(format!("{}: is never used; {cure}", parameter.unused?))
        })
    }
}
