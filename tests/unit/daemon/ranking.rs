use super::*;

#[derive(Deserialize)]
struct Even {}

#[derive(Serialize)]
struct Number(u64);

impl From<u64> for Number {
    fn from(number: u64) -> Self {
        Self(number)
    }
}

impl Filter for Even {
    type Item = u64;
    type Shown = Number;
    const PLURAL: &str = "numbers";
    const NAMED: &str = "number";

    fn common(&self) -> (Option<&str>, Option<&str>, usize) {
        (None, None, 2)
    }

    fn name_of(_: &Rule) -> Option<&str> {
        None
    }

    fn key(&self, _: Option<IpNet>, number: &u64) -> Option<u64> {
        number.is_multiple_of(2).then_some(*number)
    }
}

#[test]
fn it_holds_little_however_much_it_is_offered() {
    let mut ranking = Ranking::<Even>::new("").unwrap();
    for number in 0..1000 {
        ranking.offer(number);
        assert!(ranking.best.len() <= 4);
    }
    let json: String = ranking.finish(&Settings::default()).1.collect();
    assert_eq!(
        json,
        "{\"total\":1000,\"matched\":500,\"numbers\":[\n998,\n996\n]}\n"
    );
}
