"""UVFITS, as AIPS Memo 117 lays it out. ehtim's reader drops rows without counting them."""
