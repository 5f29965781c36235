//! Undoes the compression of a capture file.

use std::io::{self, BufRead, ErrorKind, Read};

use flate2::bufread::MultiGzDecoder;
use ruzstd::decoding::errors::{FrameDecoderError, ReadFrameHeaderError};
use ruzstd::decoding::{BlockDecodingStrategy, FrameDecoder};

use super::Unreadable;

/// A zstd file, which may have many frames (RFC 8878, section 3).
struct Zstd<R> {
    input: R,
    decoder: FrameDecoder,
}

/// A pipe may give no more than one byte at first, and that tells the formats apart.
pub fn unpack<'a>(
    mut input: impl BufRead + Send + 'a,
) -> Result<Box<dyn Read + Send + 'a>, Unreadable> {
    match input.fill_buf()? {
        [] => Err(Unreadable::Empty),
        [0x1f, ..] => Ok(Box::new(MultiGzDecoder::new(input))),
        // The second is a skippable frame, with which pzstd begins.
        [0x28 | 0x50, ..] => Ok(Box::new(Zstd {
            input,
            decoder: FrameDecoder::new(),
        })),
        [0xfd, b'7', b'z', ..] => Err(Unreadable::Compressed("xz")),
        [b'B', b'Z', b'h', ..] => Err(Unreadable::Compressed("bzip2")),
        [0x04, 0x22, 0x4d, ..] => Err(Unreadable::Compressed("lz4")),
        _ => Ok(Box::new(input)),
    }
}

impl<R: BufRead> Read for Zstd<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let Self { input, decoder } = self;
        while decoder.can_collect() == 0 {
            let step = match decoder.is_finished() {
                true if input.fill_buf()?.is_empty() => return Ok(0),
                true => decoder.reset(&mut *input),
                false => decoder
                    .decode_blocks(&mut *input, BlockDecodingStrategy::UptoBlocks(1))
                    .map(drop),
            };
            match step {
                Ok(()) => {}
                Err(FrameDecoderError::ReadFrameHeaderError(ReadFrameHeaderError::SkipFrame {
                    length,
                    ..
                })) => {
                    io::copy(&mut input.take(length.into()), &mut io::sink())?;
                }
                Err(_) if input.fill_buf()?.is_empty() => {
                    return Err(ErrorKind::UnexpectedEof.into());
                }
                Err(error) => return Err(io::Error::other(error.to_string())),
            }
        }
        decoder.read(buffer)
    }
}
