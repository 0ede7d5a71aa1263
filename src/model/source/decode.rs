//! From the bytes that editors and spreadsheets save to text with `\n` line ends.

use chardetng::{EncodingDetector, Iso2022JpDetection, Utf8Detection};
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

const FIX: &str =
    "save it as UTF-8, or for a register map name its code page, as in options.encoding = \"windows-1250\"";

/// How many bytes the guess of a code page looks at.
const MAX_SAMPLE_BYTES: usize = 64 << 10;

/// A reason not to trust the text.
pub struct DecodeProblem {
    pub offset: usize,
    pub cause: String,
    pub is_fatal: bool,
}

pub fn decode(bytes: &[u8], code_page: Option<&'static Encoding>) -> (String, Option<DecodeProblem>) {
    let fatal = |offset, cause| {
        Some(DecodeProblem {
            offset,
            cause,
            is_fatal: true,
        })
    };
    if bytes.starts_with(b"PK\x03\x04") || bytes.starts_with(b"\xD0\xCF\x11\xE0") {
        return (
            String::new(),
            fatal(
                0,
                "this is a workbook or a document; save it as CSV or plain text".to_owned(),
            ),
        );
    }
    let known = unicode(bytes)
        .or(code_page)
        .or_else(|| is_mostly_utf8(bytes).then_some(UTF_8));
    let (text, encoding, is_damaged) = known.unwrap_or_else(|| likely_code_page(bytes)).decode(bytes);
    let text = tidy(&text);
    let problem = if let Some(offset) = text.find('\0') {
        fatal(
            offset,
            "this line holds a zero byte, which is not text; remove it, or save the file as UTF-8".to_owned(),
        )
    } else if is_damaged {
        let offset = text.find(char::REPLACEMENT_CHARACTER).unwrap_or(0);
        fatal(
            offset,
            format!("this line is not valid {}; type it again, or {FIX}", encoding.name()),
        )
    } else if known.is_none() {
        warn_of_guess(&text, encoding)
    } else {
        None
    };
    (text, problem)
}

/// The Unicode encoding that the bytes show by themselves.
fn unicode(bytes: &[u8]) -> Option<&'static Encoding> {
    // In UTF-16 every other byte of ASCII text is zero.
    let is_zero_at = |side: usize| bytes.chunks_exact(2).filter(|pair| pair[side] == 0).count() > bytes.len() / 4;
    match Encoding::for_bom(bytes) {
        Some((encoding, _)) => Some(encoding),
        None if is_zero_at(1) => Some(UTF_16LE),
        None if is_zero_at(0) => Some(UTF_16BE),
        None => str::from_utf8(bytes).is_ok().then_some(UTF_8),
    }
}

/// UTF-8 with a stray byte would turn into nonsense throughout if it were read in a code page.
fn is_mostly_utf8(bytes: &[u8]) -> bool {
    let valid: usize = bytes
        .utf8_chunks()
        .map(|chunk| chunk.valid().chars().filter(|c| !c.is_ascii()).count())
        .sum();
    valid >= bytes.utf8_chunks().filter(|chunk| !chunk.invalid().is_empty()).count()
}

/// Also drops a doubled byte-order mark and DOS's end-of-file mark.
fn tidy(text: &str) -> String {
    let text = text.trim_start_matches('\u{feff}').trim_end_matches('\u{1a}');
    text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace('\r', "\n")
}

/// Windows-1252, unless that gives nonsense: on short Western text, a detector does worse than this default.
fn likely_code_page(bytes: &[u8]) -> &'static Encoding {
    // Western words have an accent here and there; other scripts come out as nothing but accents.
    let is_foreign = |run: &str| run.chars().filter(|c| c.is_alphabetic()).count() >= 3;
    if !WINDOWS_1252
        .decode(bytes)
        .0
        .split(|c: char| c.is_ascii())
        .any(is_foreign)
    {
        return WINDOWS_1252;
    }
    // The detector is slow, and learns nothing from ASCII.
    let lines = bytes
        .split_inclusive(|byte| matches!(byte, b'\n' | b'\r'))
        .filter(|line| !line.is_ascii());
    let sample: Vec<u8> = lines.flatten().copied().take(MAX_SAMPLE_BYTES).collect();
    let mut detector = EncodingDetector::new(Iso2022JpDetection::Deny);
    detector.feed(&sample, sample.len() < MAX_SAMPLE_BYTES);
    detector.guess(None, Utf8Detection::Deny)
}

/// A warning at the first line whose meaning depends on the code page. Comments do not matter.
fn warn_of_guess(text: &str, encoding: &'static Encoding) -> Option<DecodeProblem> {
    let mut offset = 0;
    for line in text.split_inclusive('\n') {
        if let Some(sample) = line
            .chars()
            .find(|c| !c.is_ascii())
            .filter(|_| !line.trim_start().starts_with('#'))
        {
            let name = encoding.name();
            let cause =
                format!("the file is not Unicode and is read as {name}, which gives {sample} here; to be sure, {FIX}");
            return Some(DecodeProblem {
                offset,
                cause,
                is_fatal: false,
            });
        }
        offset += line.len();
    }
    None
}
