"""Files in general: reading text as people save it, and writing without harming what is there."""
