"""An engine on head counts. Commuters with one table and one state are interchangeable, so a day draws over states."""
