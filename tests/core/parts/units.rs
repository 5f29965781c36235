use longhaul::units::*;

#[test]
fn rates_are_read_as_people_type_them() {
    for text in ["50Mbit", "50 Mbps", " 50 MBIT/S ", "0.05Gbit", "50000kbit"] {
        assert_eq!(text.parse(), Ok(Rate::from_mbit(50)), "{text}");
    }
    for text in ["50", "50MB", "50 MBps", "0Mbit", "-1Mbit", "fast", ""] {
        assert!(text.parse::<Rate>().is_err(), "{text}");
    }
    assert_eq!(Rate::from_mbit(1500).to_string(), "1.5 Gbit/s");
}

#[test]
fn sizes_tell_binary_from_decimal() {
    assert_eq!("512MiB".parse(), Ok(Size::from_mib(512)));
    assert_eq!("1 mb".parse(), Ok(Size::from_bytes(1_000_000)));
    assert!("512".parse::<Size>().is_err());
}

#[test]
fn a_fraction_needs_its_percent_sign() {
    assert_eq!("0.1 %".parse(), Ok(Fraction::new(0.001)));
    assert_eq!("0".parse(), Ok(Fraction::ZERO));
    assert!("0.3".parse::<Fraction>().is_err());
    assert!("101%".parse::<Fraction>().is_err());
    assert_eq!(Fraction::new(0.00001).to_string(), "0.001%");
}

#[test]
fn times_take_fractions() {
    assert_eq!(parse_duration("1.5 S"), Ok(Duration::from_millis(1500)));
    assert!(parse_duration("40").is_err());
}
