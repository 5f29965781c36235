//! Scenario files. One is read once for its variants and its sweep, and then once for each case,
//! with that case's values in place of the `$variables`.

mod link;
mod network;
pub mod values;

use std::path::PathBuf;

use super::experiment::{Experiment, Variant};
use crate::config::{Document, Parameters, Problems, Section};
use crate::units::Duration;
use link::Recordings;

const DEFAULT_SEEDS: u64 = 3;
const MOST_VARIANTS: usize = 32;
const MOST_POINTS: usize = 64;
const PLAN_KEYS: [&str; 4] = ["title", "seeds", "variant", "sweep"];

/// What the command line says. It wins over the file.
#[derive(Debug, Clone, Default)]
pub struct Overrides {
    /// The warm-up is scaled with it.
    pub duration: Option<Duration>,
    pub seeds: Option<u64>,
    pub first_seed: Option<u64>,
    /// Other values for the sweep, unless empty.
    pub points: Vec<String>,
    /// Where the relative names of recordings start from.
    pub directory: PathBuf,
}

impl Overrides {
    pub fn seed_range(&self, written: Option<u64>) -> std::ops::Range<u64> {
        let first = self.first_seed.unwrap_or(1);
        first..first + self.seeds.or(written).unwrap_or(DEFAULT_SEEDS)
    }
}

/// The experiment without its cases, and the variants and the sweep's points that make those.
type Plan = (Experiment, Vec<(String, Parameters)>, Vec<String>);

impl Experiment {
    pub fn read(document: &Document, overrides: &Overrides) -> Result<Self, Problems> {
        let (mut all, variants, points) = document.clone().read(|top| read_plan(top, overrides))?;
        let points = match &all.sweep {
            Some(name) => points.iter().map(|point| Some((name, point))).collect(),
            None => vec![None],
        };
        let recordings = &mut Recordings::default();
        recordings.directory = overrides.directory.clone();
        for point in points {
            for (variant, variables) in &variants {
                let mut variables = variables.clone();
                if let Some((name, value)) = point {
                    variables.define(name, value, "sweep.name".into());
                }
                let scenario = document.clone().with(variables).read(|top| {
                    top.skip(&PLAN_KEYS);
                    network::read(top, recordings, overrides.duration)
                })?;
                all.cases.push(Variant {
                    variant: variant.clone(),
                    point: point.map(|(_, value)| value.clone()),
                    scenario,
                });
            }
        }
        Ok(all)
    }
}

fn read_plan(top: &mut Section<'_>, overrides: &Overrides) -> Plan {
    top.skip(&network::KEYS);
    let mut variants = top.tables("variant", MOST_VARIANTS, read_variant);
    if let Some(name) = repeated(variants.iter().map(|(name, _)| name)) {
        top.report("variant", format!("two are named {name:?}; rename one"));
    }
    if variants.is_empty() {
        variants.push(Default::default());
    }
    if !overrides.points.is_empty() {
        top.require("sweep", "leave out --sweep, which has nothing to set");
    }
    let is_swept = top.has("sweep");
    let sweep = top.section("sweep", |sweep| {
        is_swept.then(|| read_sweep(sweep, &overrides.points))
    });
    let (sweep, points) = sweep.unzip();
    let experiment = Experiment {
        title: top.get("title", values::label).unwrap_or("Scenario".into()),
        seeds: overrides.seed_range(top.get("seeds", values::seeds)),
        sweep,
        cases: Vec::new(),
    };
    (experiment, variants, points.unwrap_or_default())
}

fn read_variant(section: &mut Section<'_>) -> (String, Parameters) {
    let name = section.get("name", values::label);
    let prefix = section.prefix().to_owned();
    let (mut variables, mut texts) = (Parameters::default(), Vec::new());
    section.each(|key, text| {
        variables.define(key, text, format!("{prefix}{key}"));
        values::label(text).map(|text| texts.push(text))
    });
    (name.unwrap_or_else(|| texts.join(" ")), variables)
}

fn read_sweep(section: &mut Section<'_>, forced: &[String]) -> (String, Vec<String>) {
    section.require("name", "name the variable to sweep, as in name = \"loss\"");
    section.require("values", "list them, as in values = [\"0.1%\", \"1%\"]");
    let name = section.get("name", values::label).unwrap_or_default();
    let mut points = section.list("values", MOST_POINTS, values::label);
    if !forced.is_empty() {
        points = forced.to_vec();
    }
    if let Some(point) = repeated(points.iter()) {
        section.report("values", format_args!("{point:?} comes twice; keep one"));
    }
    (name, points)
}

fn repeated<'a>(mut names: impl Iterator<Item = &'a String>) -> Option<&'a String> {
    let mut seen = std::collections::BTreeSet::new();
    names.find(|&name| !seen.insert(name))
}
