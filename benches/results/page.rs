//! The page as it grows, and the list of the cases that Longhaul loses.

use std::fs;

use anyhow::Result;

use super::DOCS;
use super::plot::Bars;

/// Two runs of one case differ by about this factor, so less is no loss.
const MARGIN: f64 = 1.05;

#[derive(Default)]
pub struct Page {
    text: String,
    losses: Vec<String>,
    /// Each with its file's name.
    plots: Vec<(String, String)>,
}

impl Page {
    pub fn say(&mut self, paragraphs: &str) {
        self.text += &format!("\n{paragraphs}\n");
    }

    /// The first so many columns are `text`, and the others numbers.
    pub fn table(&mut self, headings: &[&str], text: usize, rows: Vec<Vec<String>>) {
        let rule = String::from_iter(
            (0..headings.len()).map(|it| if it < text { "---|" } else { "--:|" }),
        );
        let rows = String::from_iter(rows.iter().map(|row| format!("\n| {} |", row.join(" | "))));
        self.say(&format!("| {} |\n|{rule}{rows}", headings.join(" | ")));
    }

    pub fn plot(&mut self, name: &str, bars: &Bars<'_>) {
        self.say(&format!("![{}](plots/results-{name}.svg)", bars.title));
        self.plots
            .push((format!("results-{name}.svg"), bars.to_svg()));
    }

    /// A `cell`, in bold if the figure that should be `greater` is clearly less than the `other`.
    pub fn judge(
        &mut self,
        cell: String,
        (greater, other): (f64, f64),
        loss: impl FnOnce() -> String,
    ) -> String {
        if greater * MARGIN >= other {
            return cell;
        }
        self.losses.push(loss());
        format!("**{cell}**")
    }

    pub fn write(mut self, introduction: &str) -> Result<()> {
        let losses = Vec::from_iter(self.losses.iter().map(|it| format!("- {it}"))).join("\n");
        self.say("## Where Longhaul loses");
        self.say("These are the bold figures above. [Guarantees](guarantees.md#speed) lists the other known ways to lose speed.");
        self.say(&losses);
        for (name, svg) in &self.plots {
            fs::write(format!("{DOCS}/plots/{name}"), svg)?;
        }
        Ok(fs::write(
            format!("{DOCS}/results.md"),
            introduction.to_owned() + &self.text,
        )?)
    }
}
