"""How wrong a calibrated map may be. Each class is judged on its own figures.

    evidence        each unit's residual, from which all the rest is estimated
    bounds          what the figures and the land allow, whatever the model

The errors of expected shares:

    residual_field  random surfaces for what the layers miss
    draws           conditional simulation, which gives standard errors

Intervals for what a zone really holds:

    merged          merged-unit validation, which shows how wrongly the map divides a total
    split_model     a distribution that is fitted to those errors
    predictive      intervals, from draws of that distribution

A *piece* is the land that a unit has in a zone, or that some units have in a merged group. The
*rest* is the remainder of that unit or group. A *draw* is one simulated outcome.
"""
