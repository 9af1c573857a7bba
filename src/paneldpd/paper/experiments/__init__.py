"""The paper's own search, as its algorithm and its listing have it, beside ours."""
