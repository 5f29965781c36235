//! The `[log]` table.

use smart_default::SmartDefault;
use tracing::Level;

use super::Section;
use super::spelling::{advice, fold};
use super::values::BadValue;

#[derive(Debug, Clone, Copy, SmartDefault, PartialEq, Eq)]
pub struct LogSettings {
    #[default(LogFormat::Text)]
    pub format: LogFormat,
    #[default(Level::INFO)]
    pub level: Level,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum LogFormat {
    Text,
    Json,
}

impl LogSettings {
    pub(super) fn read(section: &mut Section<'_>) -> Self {
        let formats = [("text", LogFormat::Text), ("json", LogFormat::Json)];
        let levels = [
            ("error", Level::ERROR),
            ("warn", Level::WARN),
            ("info", Level::INFO),
            ("debug", Level::DEBUG),
        ];
        let mut log = Self::default();
        section.update("format", &mut log.format, |text| {
            one_of(text, "a log format", &formats)
        });
        section.update("level", &mut log.level, |text| {
            one_of(text, "a log level", &levels)
        });
        log
    }
}

fn one_of<T: Copy>(text: &str, kind: &str, choices: &[(&str, T)]) -> Result<T, BadValue> {
    let chosen = choices.iter().find(|(name, _)| *name == fold(text));
    chosen.map(|&(_, value)| value).ok_or_else(|| {
        let names: Vec<_> = choices.iter().map(|&(name, _)| name).collect();
        BadValue::new(text, format!("{kind}; {}", advice(text, &names)))
    })
}
