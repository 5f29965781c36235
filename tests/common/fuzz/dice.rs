//! Choices read from the input. When it is spent, each is the first and most ordinary one.

use arbitrary::Unstructured;

use longhaul::wire::Side;

pub struct Dice<'a>(Unstructured<'a>);

impl<'a> Dice<'a> {
    pub fn new(input: &'a [u8]) -> Self {
        Self(Unstructured::new(input))
    }

    pub fn is_spent(&self) -> bool {
        self.0.is_empty()
    }

    pub fn below(&mut self, count: usize) -> usize {
        self.0.choose_index(count).expect("there is a choice")
    }

    pub fn pick<T: Clone>(&mut self, choices: &[T]) -> T {
        choices[self.below(choices.len())].clone()
    }

    pub fn flip(&mut self) -> bool {
        self.below(2) == 1
    }

    pub fn side(&mut self) -> Side {
        self.pick(&Side::BOTH)
    }

    pub fn bytes(&mut self, most: usize) -> Vec<u8> {
        let bytes = self.0.bytes(most.min(self.0.len()));
        bytes.expect("there are that many").to_vec()
    }

    /// One of `marks`: exactly, or off by some bytes, some segments, or anything at all.
    pub fn near(&mut self, marks: &[u32], mss: u32) -> u32 {
        let mark = self.pick(marks);
        let step = match self.below(8) {
            0..3 => return mark,
            3 | 4 => 1,
            5 | 6 => mss,
            _ => 1 << self.below(29),
        };
        mark.wrapping_add(step.wrapping_mul((self.below(33) as u32).wrapping_sub(16)))
    }
}
