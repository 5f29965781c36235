//! Parses TOML or YAML into a tree of values.

use std::collections::HashMap;
use std::path::Path;

use config::{FileFormat, Format, Map, Value};
use yaml_rust2::parser::Parser;
use yaml_rust2::{Event, ScanError};

const DEEPEST: usize = 16;
/// Values and bytes of text together, with every alias written out. Twice the largest file.
const LARGEST_EXPANSION: usize = 8 << 20;

#[derive(Debug, Clone, Copy)]
pub enum Syntax {
    Toml,
    Yaml,
}

impl Syntax {
    pub fn of(path: &Path) -> Self {
        let extension = path.extension().unwrap_or_default().to_ascii_lowercase();
        if extension == "yaml" || extension == "yml" {
            Self::Yaml
        } else {
            Self::Toml
        }
    }

    /// The error is one line.
    pub fn parse(self, text: &str) -> Result<Map<String, Value>, String> {
        match self {
            Self::Toml => FileFormat::Toml
                .parse(None, text)
                .map_err(|error| on_one_line(&error.to_string())),
            Self::Yaml => {
                check_expansion(text).map_err(|error| quote(&error, text))?;
                let parsed = FileFormat::Yaml.parse(None, text);
                parsed.map_err(|error| match error.downcast_ref() {
                    Some(error) => quote(error, text),
                    None => format!("{error}; write one document of `key: value` lines"),
                })
            }
        }
    }
}

/// The TOML parser draws a position, the offending line under a ruler, and the cause.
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

fn quote(error: &ScanError, text: &str) -> String {
    let line = error.marker().line();
    let source = text.lines().nth(line.saturating_sub(1)).unwrap_or_default();
    let (source, cause) = (source.trim(), error.info());
    format!("YAML parse error at line {line}, in `{source}`: {cause}")
}

#[derive(Clone, Copy, Default)]
struct ExpandedSize {
    size: usize,
    depth: usize,
}

/// The YAML loader recurses and copies what an alias names, so a small file could exhaust the
/// stack or the memory of a gateway that reloads it.
fn check_expansion(text: &str) -> Result<(), ScanError> {
    let mut parser = Parser::new_from_str(text);
    let mut anchors: HashMap<usize, ExpandedSize> = HashMap::new();
    // Each collection that is open: its anchor, the total before it, and its deepest member.
    let mut open: Vec<(usize, usize, usize)> = Vec::new();
    let mut total = 0;
    loop {
        let (event, at) = parser.next_token()?;
        let (anchor, before, depth) = match event {
            Event::StreamEnd => return Ok(()),
            Event::SequenceStart(anchor, _) | Event::MappingStart(anchor, _) => {
                open.push((anchor, total, 0));
                (0, total, 0)
            }
            Event::SequenceEnd | Event::MappingEnd => {
                let (anchor, before, deepest) = open.pop().unwrap_or_default();
                total += 1;
                (anchor, before, deepest + 1)
            }
            Event::Scalar(value, _, anchor, _) => {
                let before = total;
                total += value.len() + 1;
                (anchor, before, 0)
            }
            Event::Alias(anchor) => {
                let named = anchors.get(&anchor).copied().unwrap_or_default();
                total += named.size;
                (0, total, named.depth)
            }
            _ => continue,
        };
        if open.len() + depth > DEEPEST || total > LARGEST_EXPANSION {
            let cause = "this nests too deeply or repeats too much; write the values out";
            return Err(ScanError::new(at, cause));
        }
        if anchor != 0 {
            let size = total - before;
            anchors.insert(anchor, ExpandedSize { size, depth });
        }
        if let Some((_, _, deepest)) = open.last_mut() {
            *deepest = depth.max(*deepest);
        }
    }
}
