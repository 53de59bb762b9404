"""Targets in a coherent burst of known frames.

``radar``           :class:`Radar`, which runs the path search of ``channel_models.specular`` on a ``burst``
``burst``           The frames on one time axis of M samples, as a model for that search
``own_oscillator``  The phase step for echoes of the receiver's own oscillator
``search``          That search, from the starts of ``acquisition``
``diagnosis``       What the targets leave unexplained
``bound``           Error bars, and the Cramér-Rao bound
``scene``           The simulator
``matched_filter``  The baseline
``targets``         The result, with its ``pictures``

Inside, Dopplers count turns in M samples, so that a cell is the burst's resolution.
"""
