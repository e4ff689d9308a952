"""Opening a connection, and the answers that any request may get."""

from protocol import errors
from protocol.codec import U16, U32, U64
from protocol.frames import Message, Request


class Done(Message, code=0x01):
    """The request succeeded and there is nothing to add."""


class Failure(Message, code=0x02):
    """The request failed. Under request id 0, the connection did, and is closed."""

    code: U16
    text: str
    node: str = ""

    @classmethod
    def of(cls, error: errors.Error) -> "Failure":
        return cls(error.code, str(error), error.node)

    def error(self) -> errors.Error:
        return errors.from_code(self.code, self.text, self.node)


class Hello(Request[Done], code=0x03):
    """The first message: a token for the daemon, or a ticket for a DataNode.

    `caller` is a random number that names this connection, for a later `Recall`.
    """

    credential: str = ""
    caller: U64 = 0


class Ping(Request[Done], code=0x04):
    """Does nothing but renew the lease of the connection's upload."""


class Recalled(Message, code=0xA0):
    """The answer that was lost. With no type, the request changed nothing; unless that is `forgotten`."""

    answer_type: U16 = 0
    answer: bytes = b""
    forgotten: bool = False


class Recall(Request[Recalled], code=0xA1):
    """End a lost connection of the same user, and ask after its last request, sent `age_ms` ago."""

    caller: U64
    request_id: U32
    age_ms: U64
