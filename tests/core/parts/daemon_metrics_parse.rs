use longhaul::daemon::metrics::parse::*;

#[test]
fn samples_are_picked_by_whole_name_and_whole_label() {
    let text = "# HELP sent Bytes 9\nsent{leg=\"wan\",to=\"a b\"} 1\nsent{leg=\"lan\",to=\"a b\"} 2\n\
                sent{bootleg=\"wan\"} 4\nsent_total 8\n";
    assert_eq!(sum(text, "sent", &[]), Some(7.0));
    assert_eq!(sum(text, "sent", &[("leg", "wan")]), Some(1.0));
    assert_eq!(sum(text, "sent", &[("to", "a b")]), Some(3.0));
    assert_eq!(sum(text, "sent_total", &[]), Some(8.0));
    assert_eq!(sum(text, "lost", &[]), None);
}
