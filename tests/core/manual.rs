//! The manual, held against the code. The metrics and alerts need a running gateway, and are checked there.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use longhaul::config::{Config, Document, Overrides};
use longhaul::congestion::Algorithm;

const ROOT: &str = env!("CARGO_MANIFEST_DIR");
const SETTINGS: &str = include_str!("../../docs/configuration.md");

#[test]
fn every_link_resolves() {
    for (page, text) in pages() {
        let targets = text
            .split("](")
            .skip(1)
            .filter_map(|it| it.split(')').next());
        for target in targets.filter(|it| !it.starts_with("http")) {
            let (file, anchor) = target.split_once('#').unwrap_or((target, ""));
            let file = if file.is_empty() {
                page.clone()
            } else {
                page.with_file_name(file)
            };
            assert!(file.exists(), "{page:?}: {target}");
            assert!(
                anchor.is_empty() || anchors(&file).contains(&anchor.to_owned()),
                "{page:?}: {target}"
            );
        }
    }
}

#[test]
fn every_code_block_names_its_language_and_ends() {
    for (page, text) in pages() {
        let fences = Vec::from_iter(text.lines().filter_map(|it| it.strip_prefix("```")));
        for block in fences.chunks(2) {
            assert!(
                matches!(block, [language, ""] if !language.is_empty()),
                "{page:?}: {block:?}"
            );
        }
    }
}

#[test]
fn the_reference_has_every_key_and_no_other() {
    let listed = SETTINGS
        .split("\n## ")
        .find(|it| it.starts_with("Keys"))
        .unwrap();
    let mut listed = Vec::from_iter(
        listed
            .lines()
            .filter_map(|it| it.strip_prefix("| `")?.split('`').next()),
    );
    listed.retain(|key| !key.contains('<'));
    let is_algorithm = |key: &String| key.parse::<Algorithm>().is_ok();
    let mut known = Vec::new();
    for key in keys_of("") {
        match keys_of(&format!("{key}.")) {
            _ if key == "destination" => known.push(key),
            inner if inner.is_empty() => known.push(key),
            inner => known.extend(
                inner
                    .iter()
                    .filter(|it| !is_algorithm(it))
                    .map(|it| format!("{key}.{it}")),
            ),
        }
    }
    known.sort();
    listed.sort_unstable();
    assert_eq!(listed, known);
}

#[test]
fn the_reference_has_every_constant_of_every_algorithm() {
    for mut algorithm in Algorithm::all().into_iter().filter(|it| !it.is_fixed()) {
        let name = algorithm.name();
        let own = SETTINGS
            .split("\n#")
            .find(|it| it.starts_with(&format!("## `{name}`")));
        let own = own
            .or(SETTINGS
                .lines()
                .find(|it| it.starts_with(&format!("| `{name}` |"))))
            .expect(name);
        let complaint = algorithm.set("?", "").unwrap_err().to_string();
        for constant in complaint.split_once("it has ").unwrap().1.split(", ") {
            assert!(
                constant == "paper" || own.contains(&format!("`{constant}`")),
                "{name}.{constant}"
            );
        }
    }
}

#[test]
fn every_example_of_settings_is_accepted() {
    let mut count = 0;
    for (page, text) in pages().filter(|(page, _)| !page.ends_with("lab.md")) {
        for example in blocks(&text, "toml") {
            let interface = if example.contains("interface =") {
                ""
            } else {
                "interface = 'wan0'\n"
            };
            let link = if example.contains("background") {
                "[default]\nlink = 'uplink'\n"
            } else {
                ""
            };
            assert_eq!(
                problems(&format!("{interface}{link}{example}")),
                "",
                "{page:?}"
            );
            count += 1;
        }
    }
    assert!(count > 5);
}

#[test]
fn every_flag_in_a_command_exists() {
    for (page, text) in pages() {
        for line in blocks(&text, "sh")
            .flat_map(str::lines)
            .filter(|it| !it.contains("docker"))
        {
            let mut words = line
                .split_whitespace()
                .skip_while(|&it| it != "longhaul")
                .skip(1);
            let Some(command) = words.next().filter(|it| it.starts_with(char::is_lowercase)) else {
                continue;
            };
            let help = Command::new(env!("CARGO_BIN_EXE_longhaul"))
                .args([command, "--help"])
                .output()
                .unwrap();
            assert!(help.status.success(), "{page:?}: {line}");
            let help = String::from_utf8(help.stdout).unwrap();
            for flag in words
                .take_while(|&it| it != "|" && it != "#")
                .filter(|it| it.starts_with("--"))
            {
                assert!(
                    help.split_whitespace().any(|it| it == flag),
                    "{page:?}: {line}"
                );
            }
        }
    }
}

#[test]
fn the_readmes_figures_are_those_of_the_results() {
    let (readme, results) = (
        include_str!("../../README.md"),
        include_str!("../../docs/results.md"),
    );
    let cells = |text: &'static str| {
        text.lines()
            .filter(|it| it.starts_with('|'))
            .flat_map(|it| it.split(['|', ' ', '*']))
    };
    let figures = Vec::from_iter(cells(readme).filter(|it| it.parse::<f64>().is_ok()));
    assert!(!figures.is_empty());
    for figure in figures {
        assert!(cells(results).any(|it| it == figure), "{figure}");
    }
}

fn pages() -> impl Iterator<Item = (PathBuf, String)> {
    let root = Path::new(ROOT);
    let files = [root.into(), root.join("docs")].map(|it: PathBuf| fs::read_dir(it).unwrap());
    let files = files.into_iter().flatten().map(|it| it.unwrap().path());
    let read = |file: PathBuf| (file.clone(), fs::read_to_string(file).unwrap());
    files
        .filter(|it| it.extension() == Some("md".as_ref()))
        .map(read)
}

/// As GitHub makes them from the headings.
fn anchors(file: &Path) -> Vec<String> {
    let is_kept = |it: &char| it.is_alphanumeric() || " -_".contains(*it);
    let anchor = |line: &str| {
        String::from_iter(line.chars().filter(is_kept))
            .trim()
            .to_lowercase()
            .replace(' ', "-")
    };
    let text = fs::read_to_string(file).unwrap();
    text.lines()
        .filter(|it| it.starts_with('#'))
        .map(anchor)
        .collect()
}

fn blocks<'a>(text: &'a str, language: &'a str) -> impl Iterator<Item = &'a str> {
    text.split("```")
        .skip(1)
        .step_by(2)
        .filter_map(move |it| it.strip_prefix(language)?.strip_prefix('\n'))
}

/// The keys that the reader offers in place of an unknown one with this `prefix`.
fn keys_of(prefix: &str) -> Vec<String> {
    let complaint = problems(&format!("{prefix}zzzzzz = 1"));
    let known = complaint
        .lines()
        .find_map(|it| it.split_once("unknown key; choose from "));
    let mut keys = Vec::from_iter(
        known
            .into_iter()
            .flat_map(|it| it.1.split(", "))
            .map(String::from),
    );
    keys.sort();
    keys.dedup();
    keys
}

fn problems(text: &str) -> String {
    let config =
        Document::parse("test.toml", text).and_then(|it| Config::read(it, Overrides::default()));
    config.err().map(|it| it.to_string()).unwrap_or_default()
}
