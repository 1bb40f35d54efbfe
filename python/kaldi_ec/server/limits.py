"""What the server refuses to go beyond. docs/serve.md states them."""

MAX_CONNECTIONS = 64  # that carry audio, over all protocols
MAX_MESSAGE_BYTES = 1 << 20  # of a websocket message or a Wyoming event
MAX_UTTERANCE_SECONDS = 300  # of a take on the page, or of a Wyoming request
MAX_UPLOAD_BYTES = 50 << 20
MAX_UPLOAD_SECONDS = 1800
MAX_TEXT_BYTES = 2 << 20  # of a transcript, or of the page's lists of words together
MAX_GRAMMAR_WORDS = 10_000  # in a client's ``phrase_list``
MAX_IDLE_SECONDS = 600  # between two events of a Wyoming client
