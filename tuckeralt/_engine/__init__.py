"""The one sweep loop and the pieces that plug into it. Nothing here names a back end."""
