"""The least width and gap. `levelset/sizes.py` measures them, and these files hold them."""
