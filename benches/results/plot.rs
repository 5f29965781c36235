//! Groups of bars, as SVG.

/// Okabe and Ito's, which the colour-blind can tell apart. Hosts come first, and are grey.
const COLOURS: [&str; 4] = ["#b4bac4", "#6b7380", "#e69f00", "#0072b2"];
/// In pixels: the whole, and the margins above, below and to the left of the bars.
const SIZE: (f64, f64) = (860.0, 300.0);
const MARGINS: (f64, f64, f64) = (64.0, 30.0, 16.0);

pub struct Bars<'a> {
    pub title: &'a str,
    pub series: &'a [&'a str],
    /// Each with its label, and a value for each series.
    pub groups: Vec<(String, Vec<f64>)>,
    pub decimals: usize,
}

impl Bars<'_> {
    pub fn to_svg(&self) -> String {
        let ((width, height), (above, below, left)) = (SIZE, MARGINS);
        let (floor, room) = (
            height - below,
            (width - 2.0 * left) / self.groups.len() as f64,
        );
        let top = self
            .groups
            .iter()
            .flat_map(|it| &it.1)
            .copied()
            .fold(f64::MIN_POSITIVE, f64::max);
        let (count, decimals) = (self.series.len(), self.decimals);
        let bar = (0.84 * room / count as f64).min(44.0);
        // With fewer series, the darker grey is left out.
        let colour = |series: usize| {
            COLOURS[if series == 0 {
                0
            } else {
                series + COLOURS.len() - count
            }]
        };
        let mut parts = vec![
            format!(
                r#"<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {width} {height}" font-family="sans-serif" font-size="12">"#
            ),
            r#"<rect width="100%" height="100%" fill="white"/>"#.into(),
            format!(
                r#"<text x="{left}" y="22" font-size="15" font-weight="bold">{}</text>"#,
                self.title
            ),
        ];
        let mut x = left;
        for (series, name) in self.series.iter().enumerate() {
            parts.push(format!(
                r#"<rect x="{x}" y="32" width="11" height="11" fill="{}"/>"#,
                colour(series)
            ));
            parts.push(format!(r#"<text x="{}" y="42">{name}</text>"#, x + 16.0));
            x += 36.0 + 7.0 * name.len() as f64;
        }
        for (group, (label, values)) in self.groups.iter().enumerate() {
            let middle = left + room * (group as f64 + 0.5);
            parts.push(format!(
                r#"<text x="{middle:.0}" y="{}" text-anchor="middle">{label}</text>"#,
                floor + 18.0
            ));
            for (series, value) in values.iter().enumerate() {
                let (x, tall) = (
                    middle + bar * (series as f64 - count as f64 / 2.0),
                    (floor - above) * value / top,
                );
                let (y, fill) = (floor - tall, colour(series));
                parts.push(format!(r#"<rect x="{x:.1}" y="{y:.1}" width="{:.1}" height="{tall:.1}" fill="{fill}"/>"#, bar - 1.0));
                parts.push(format!(
                    r#"<text x="{:.1}" y="{:.1}" text-anchor="middle" font-size="10">{value:.decimals$}</text>"#,
                    x + bar / 2.0,
                    y - 3.0
                ));
            }
        }
        parts.join("\n") + "\n</svg>\n"
    }
}
