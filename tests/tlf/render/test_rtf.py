"""Text in RTF."""

from rtbmi.tlf.render.rtf import escape


def test_rtf_escapes():
    assert escape("{\\b é}\n😀") == "\\'7b\\'5cb \\uc1\\u233?\\'7d\\line \\uc1\\u-10179?\\uc1\\u-8704?"
