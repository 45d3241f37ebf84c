//! The framing of a unary gRPC-Web call. `tonic-web`'s client would hide the HTTP status, which tells throttling from
//! a wrong URL.

use bytes::{Buf, Bytes};
use http::{HeaderMap, HeaderName, HeaderValue};
use prost::Message;
use tonic::{Code, Status};

pub const CONTENT_TYPE: &str = "application/grpc-web+proto";
const MESSAGE: u8 = 0;
const TRAILERS: u8 = 0x80;

pub fn request(message: &impl Message) -> Bytes {
    let length = message.encoded_len();
    let mut body = Vec::with_capacity(5 + length);
    body.push(MESSAGE);
    body.extend((length as u32).to_be_bytes());
    message.encode_raw(&mut body);
    body.into()
}

/// The reply's message or its error. `None` if it is cut short or malformed.
pub fn reply(headers: &HeaderMap, mut body: Bytes) -> Option<Result<Bytes, Status>> {
    let (mut message, mut status) = (None, Status::from_header_map(headers));
    while body.has_remaining() {
        let (kind, length) = (body.try_get_u8().ok()?, body.try_get_u32().ok()? as usize);
        let frame = (length <= body.len()).then(|| body.split_to(length))?;
        match kind {
            MESSAGE => message = Some(frame),
            TRAILERS => status = Status::from_header_map(&trailers(&frame)),
            _ => return None,
        }
    }
    match status? {
        status if status.code() == Code::Ok => message.map(Ok),
        status => Some(Err(status)),
    }
}

fn trailers(frame: &[u8]) -> HeaderMap {
    let field = |line: &[u8]| {
        let (name, value) = line.split_at(line.iter().position(|byte| *byte == b':')?);
        let name = HeaderName::from_bytes(name).ok().filter(|name| name == "grpc-status" || name == "grpc-message")?;
        Some((name, HeaderValue::from_bytes(value[1..].trim_ascii()).ok()?))
    };
    frame.split(|byte| *byte == b'\n').filter_map(field).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reply_is_ok_only_with_its_message_and_its_status() {
        let whole = Bytes::from_static(b"\0\0\0\0\x02hi\x80\0\0\0\x0fgrpc-status:0\r\n");
        assert_eq!(reply(&HeaderMap::new(), whole.clone()).unwrap().unwrap(), "hi");
        for length in 0..whole.len() {
            assert!(reply(&HeaderMap::new(), whole.slice(..length)).is_none(), "{length}");
        }
        let failed = Bytes::from_static(b"\x80\0\0\0\x25Grpc-Status: 5\r\ngrpc-message: a%20b\r\n");
        let status = reply(&HeaderMap::new(), failed).unwrap().unwrap_err();
        assert_eq!((status.code(), status.message()), (Code::NotFound, "a b"));
    }
}
