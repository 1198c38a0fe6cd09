"""The code that checks what backends propose, and so decides every status."""
