//! Reading a gateway's metrics.

use std::fmt;

/// One scrape, in Prometheus's text format.
#[derive(Debug, Clone)]
pub struct Metrics(pub(super) String);

impl Metrics {
    /// The connections that have been spliced.
    pub fn flows(&self) -> u64 {
        self.sum("longhaul_flows_total", &[]).unwrap_or(0.0) as u64
    }

    /// The total of the samples of `name` that carry all of `labels`, if there are any.
    pub fn sum(&self, name: &str, labels: &[(&str, &str)]) -> Option<f64> {
        let samples = self.0.lines().filter_map(|line| {
            let (series, value) = line.rsplit_once(' ')?;
            let (found, carried) = series.split_at(series.find('{').unwrap_or(series.len()));
            let carries = |(key, value): &(&str, &str)| {
                let leads = ['{', ','].map(|lead| format!("{lead}{key}={value:?}"));
                leads.iter().any(|label| carried.contains(label))
            };
            (found == name && labels.iter().all(carries)).then(|| value.parse::<f64>().ok())?
        });
        samples.reduce(|total, value| total + value)
    }
}

impl fmt::Display for Metrics {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn samples_are_picked_by_whole_name_and_whole_label() {
        let text = "# HELP sent Bytes 9\nsent{leg=\"wan\",to=\"a b\"} 1\nsent{leg=\"lan\",to=\"a b\"} 2\n\
                    sent{bootleg=\"wan\"} 4\nsent_total 8\n";
        let metrics = Metrics(text.into());
        assert_eq!(metrics.sum("sent", &[]), Some(7.0));
        assert_eq!(metrics.sum("sent", &[("leg", "wan")]), Some(1.0));
        assert_eq!(metrics.sum("sent", &[("to", "a b")]), Some(3.0));
        assert_eq!(metrics.sum("sent_total", &[]), Some(8.0));
        assert_eq!(metrics.sum("lost", &[]), None);
    }
}
