//! The file of settings that `--config-out` writes.

use std::fs::{self, File};
use std::io::Write;
use std::path::Path;

use anyhow::{Context, Result, ensure};

use super::advice::{Finding, mostly_downloads};
use crate::units::seconds;

/// Each destination adds about a hundred series to the metrics.
const MOST_DESTINATIONS: usize = 100;
/// The paths that stay bypassed are explained up to this many.
const MOST_EXPLAINED: usize = 20;

/// The rule for all traffic, on a site that mostly uploads and on one that mostly downloads.
const FOR_UPLOADS: &str = "# Traffic to other prefixes is left alone.
algorithm = \"bypass\"
# This share of each destination's connections is left alone too, to measure the gain.
control = \"5%\"
";
const FOR_DOWNLOADS: &str =
    "# Most bytes come in. All of them cross one link, whose incoming queue is kept short.
algorithm = \"auto\"
link = \"uplink\"
manage_downloads = true
# Downloads get faster only with a hub, a second gateway at the far end: see the manual's hub.md.
# This lets it send more than a LAN host's small receive window allows.
window_scale = true
# This share of the connections is left alone, to measure the gain.
control = \"5%\"
";

/// Fails before a long capture for what would otherwise fail after it.
pub fn ensure_creatable(file: &Path) -> Result<()> {
    let name = file.to_string_lossy().to_lowercase();
    ensure!(
        !name.ends_with(".yaml") && !name.ends_with(".yml"),
        "--config-out writes TOML, and {file:?} would be read as YAML; give it a name that ends in .toml"
    );
    create(file)?;
    Ok(fs::remove_file(file)?)
}

/// `interface` is the one that was listened on.
pub fn write(file: &Path, interface: Option<&str>, findings: &[Finding<'_>]) -> Result<()> {
    let written = create(file)?.write_all(text(interface, findings)?.as_bytes());
    written.with_context(|| format!("cannot write {file:?}"))
}

fn create(file: &Path) -> Result<File> {
    File::create_new(file).with_context(|| {
        format!("cannot create {file:?}; give --config-out the name of a new file")
    })
}

fn text(interface: Option<&str>, findings: &[Finding<'_>]) -> Result<String> {
    let remark = match interface {
        Some(_) => "The interface that was observed. It must be the one that faces the WAN.",
        None => "A capture does not tell the interface: name the one that faces the WAN.",
    };
    // A JSON string is a TOML string too.
    let name = serde_json::to_string(interface.unwrap_or("wan0"))?;
    let mut text = format!(
        "# Written by `longhaul observe`. Try it with `longhaul check --config FILE`.\n\n\
         # {remark}\ninterface = {name}\n\n[default]\n"
    );
    if mostly_downloads(findings) {
        let remark = |it: &Finding<'_>| format!("\n# {}: {}\n", it.path.prefix, it.sentence());
        let remarks = String::from_iter(findings.iter().take(MOST_EXPLAINED).map(remark));
        return Ok(text + FOR_DOWNLOADS + &remarks);
    }
    text += FOR_UPLOADS;
    let (gaining, others): (Vec<_>, Vec<_>) = findings.iter().partition(|it| it.may_gain());
    for finding in gaining.into_iter().take(MOST_DESTINATIONS) {
        let (path, prefix) = (finding.path, finding.path.prefix);
        let millis = path.min_rtt().map_or(0.0, seconds) * 1e3;
        let loss = path.outbound.loss().map_or(0.0, |it| it.get()) * 100.0;
        text += &format!(
            "\n# The round trip takes {millis:.0} ms, and {loss:.2}% of the data is lost.\n# {}\n\
             [[destination]]\nname = \"{prefix}\"\nprefixes = [\"{prefix}\"]\nalgorithm = \"auto\"\n\
             # If all of it crosses one narrow link, this speeds up short transfers.\n\
             # shared_bottleneck = true\n",
            finding.sentence()
        );
    }
    for finding in others.into_iter().take(MOST_EXPLAINED) {
        let (prefix, reason) = (finding.path.prefix, finding.sentence());
        text += &format!("\n# {prefix} is left alone. {reason}\n");
    }
    Ok(text)
}
