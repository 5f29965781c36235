use super::*;

#[test]
fn it_holds_little_however_much_it_is_offered() {
    let mut ranking = Ranking::new("numbers", Some(2)).unwrap();
    for number in 0..1000 {
        ranking.offer((number % 2 == 0).then_some(number), number);
        assert!(ranking.best.len() <= 4);
    }
    let json: String = ranking.finish(|it| *it, None).1.collect();
    assert_eq!(
        json,
        "{\"total\":1000,\"matched\":500,\"numbers\":[\n998,\n996\n]}\n"
    );
}
