"""Results in sentences. Those of `answer` and `setting` use no word that needs the manual."""
