//! Counts that were kept elsewhere, in the shape that the `prometheus` crate encodes.

use prometheus::TextEncoder;
use prometheus::proto::{self, MetricType};

use crate::relay::Histogram;

pub type Labels<'a> = [(&'a str, &'a str)];

/// One metric, and those of its series that have not been encoded yet.
pub struct Family {
    name: &'static str,
    help: &'static str,
    kind: MetricType,
    series: Vec<proto::Metric>,
    introduced: bool,
}

impl Family {
    pub fn new(name: &'static str, help: &'static str) -> Self {
        Self {
            name,
            help,
            kind: MetricType::UNTYPED,
            series: Vec::new(),
            introduced: false,
        }
    }

    pub fn counter(&mut self, labels: &Labels<'_>, value: f64) -> &mut Self {
        let mut counter = proto::Counter::default();
        counter.set_value(value);
        self.add(MetricType::COUNTER, labels).set_counter(counter);
        self
    }

    pub fn gauge(&mut self, labels: &Labels<'_>, value: f64) -> &mut Self {
        let mut gauge = proto::Gauge::default();
        gauge.set_value(value);
        self.add(MetricType::GAUGE, labels).set_gauge(gauge);
        self
    }

    pub fn histogram(&mut self, labels: &Labels<'_>, values: &Histogram) -> &mut Self {
        let mut so_far = 0;
        let bucket = |(&bound, count): (&f64, &u64)| {
            so_far += count;
            let mut bucket = proto::Bucket::default();
            bucket.set_upper_bound(bound);
            bucket.set_cumulative_count(so_far);
            bucket
        };
        let buckets = values.bounds.iter().zip(&values.counts).map(bucket);
        let mut histogram = proto::Histogram::default();
        histogram.set_bucket(buckets.collect());
        histogram.set_sample_count(values.count());
        histogram.set_sample_sum(values.sum);
        self.add(MetricType::HISTOGRAM, labels)
            .set_histogram(histogram);
        self
    }

    /// The series that were added since the last call. The first ones come after HELP and TYPE.
    pub fn encode(&mut self) -> String {
        let mut family = proto::MetricFamily::default();
        family.set_name(self.name.into());
        family.set_help(self.help.into());
        family.set_field_type(self.kind);
        family.set_metric(std::mem::take(&mut self.series));
        // The encoder refuses only a family without series.
        let Ok(text) = TextEncoder::new().encode_to_string(&[family]) else {
            return String::new();
        };
        if std::mem::replace(&mut self.introduced, true) {
            return text.splitn(3, '\n').nth(2).unwrap_or_default().into();
        }
        text
    }

    fn add(&mut self, kind: MetricType, labels: &Labels<'_>) -> &mut proto::Metric {
        let pair = |&(name, value): &(&str, &str)| {
            let mut pair = proto::LabelPair::default();
            pair.set_name(name.into());
            pair.set_value(value.into());
            pair
        };
        self.kind = kind;
        let series = self.series.push_mut(proto::Metric::default());
        series.set_label(labels.iter().map(pair).collect());
        series
    }
}
